// The last pass of a repair: turns its findings into a file of lines, each a path, a tab and what happened to it.
import { rootId } from '../journal/keys.js';
import { maxListBytes, type Loss } from '../journal/logical-disk.js';
import type { Bytes } from '../layout/packing.js';
import type { Change } from './change.js';
import { findLink, pathOf } from './directory.js';
import { writeInChange } from './file-data.js';
import type { Inodes } from './inodes.js';
import { S_IFREG } from './modes.js';
import { makeNode } from './namespace.js';
import { decodeFinding, Fault, findingKeys, type Finding } from './repair-findings.js';
import { privateMode, type RepairSteps } from './repair-steps.js';
import type { Ino } from './types.js';

const linesOnTerminal = 10;
/** With these, an ARU's text fits the smallest log. */
const findingsPerStep = 64;
const textBytesPerStep = 16 << 10;
const maxPathBytes = 8 << 10;

const counted = (count: number, one: string, many = `${one}s`): string => `${count} ${count === 1 ? one : many}`;
const summaryOf = ({ nodes, disks }: Loss): string =>
  `Gave up ${counted(nodes, 'index node')} with no good copy on ${disks}`;
const readable = (text: Bytes): string => Buffer.from(text, 'latin1').toString();

export async function writeReport(steps: RepairSteps, directory: Ino, warn: (message: string) => void): Promise<void> {
  const report = await steps.change((change) => openReport(steps, change, directory));
  let told = 0;
  for (let lines; (lines = await steps.change((change) => appendFindings(change, report))).length > 0;) {
    for (const line of lines) if (++told <= linesOnTerminal) warn(readable(line.trimEnd().replace('\t', ': ')));
  }
  if (told > linesOnTerminal) warn(`... and ${told - linesOnTerminal} more`);
  const path = await steps.change(() => pathText(steps.inodes, report));
  warn(`${summaryOf(steps.loss)}. All that was lost is listed in ${readable(path)} in the pool`);
}

/** It is named after the time of the loss, so a repair that resumes goes on with it. */
function openReport({ loss, owner }: RepairSteps, change: Change, directory: Ino): Ino {
  const time = `${new Date(loss.wallMs).toISOString().slice(0, -'.000Z'.length)}Z`;
  const name = `report-${time.replaceAll(':', '')}.txt`;
  const existing = findLink(change.aru, directory, name);
  if (existing) return existing.ino;
  const { ino } = makeNode(change, directory, name, S_IFREG | privateMode.file, 0, { ...owner, umask: 0 });
  const header = [
    `${summaryOf(loss)}, at ${time}.`,
    'Each line below is a path, a tab, and what it lost. A name that is lost is counted under its directory.',
    ...(loss.mayHaveUndoneCuts ? ['What was being deleted or punched out as the pool last stopped may be back.'] : []),
  ];
  writeInChange(change, ino, 'append', Buffer.from(header.map((line) => `# ${line}\n`).join('')));
  return ino;
}

function appendFindings(change: Change, report: Ino): Bytes[] {
  const lines: Bytes[] = [];
  let bytes = 0;
  for (const entry of change.aru.scan(findingKeys.from, findingKeys.to, findingsPerStep)) {
    const line = `${describe(change.inodes, decodeFinding(entry)).join('\t')}\n`;
    lines.push(line);
    change.aru.delete(entry.key);
    if ((bytes += line.length) >= textBytesPerStep) break;
  }
  writeInChange(change, report, 'append', Buffer.from(lines.join(''), 'latin1'));
  return lines;
}

function describe(inodes: Inodes, { ino, fault, parent, name, numbers }: Finding): [path: Bytes, what: Bytes] {
  const path = pathText(inodes, ino);
  const formerPath = (): Bytes => `${parent === rootId ? '' : pathText(inodes, parent)}/${escaped(name)}`;
  switch (fault) {
    case Fault.gone:
      return [formerPath(), 'lost'];
    case Fault.withdrawn:
      return [formerPath(), `lost data; what is left is now ${path}`];
    case Fault.holes: {
      const [from, to] = numbers;
      if (to >= maxListBytes)
        return [path, `may lack data from byte ${from} on: gaps read as zeros, and it may end early`];
      return [path, `lacks data between bytes ${from} and ${to}, which reads as zeros`];
    }
    case Fault.nameless:
      return [path, `lost its name${pathOf(inodes, parent) ? `, which was in ${pathText(inodes, parent)}` : ''}`];
    case Fault.fewerNames:
      return [path, `lost ${counted(numbers[0], 'other name')}`];
    case Fault.fewerEntries:
      return [path, `lost ${counted(numbers[0], 'entry', 'entries')}; any that survive are beside this report`];
    case Fault.remade:
      return [path, 'lost its owner, mode, times and size, and perhaps attributes or entries; it is now private'];
    case Fault.xattrs:
      return [path, 'lost extended attributes'];
    case Fault.acl:
      return [path, 'lost its ACL, so only its owner has access now'];
  }
}

function pathText(inodes: Inodes, ino: Ino): Bytes {
  const path = escaped(pathOf(inodes, ino) ?? `(inode ${ino})`);
  return path.length > maxPathBytes ? `...${path.slice(-maxPathBytes)}` : path;
}

/** As `printf %b` reads it, so that no name can break a line. */
const escaped = (text: Bytes): Bytes =>
  text.replace(/[^ -~\x80-\xff]|\\/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
