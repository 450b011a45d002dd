// The last pass of a repair: turns its findings into a file of lines, each a path, a tab and what happened to it.
// Only the first few are warnings too, unless the pool has no room for the file.
import { attempt, type MaybePromise } from '../../journal/api/attempt.js';
import { rootId } from '../../journal/api/keys.js';
import { maxListBytes, type Entry, type Loss } from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { S_IFREG } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { findDirent, pathOf } from '../ops/directory.js';
import { writeInTransaction } from '../ops/file-data.js';
import { makeNode } from '../ops/namespace.js';
import type { Inodes } from '../state/inode-store.js';
import type { Transaction } from '../state/transaction.js';
import { decodeFinding, Fault, type Finding } from './findings.js';
import { privateMode, type RepairSteps } from './steps.js';

const linesOnTerminal = 10;
/** So much of a report comes out of the reserve of a full pool. More could leave no room to delete. */
const assuredBytes = 128 << 10;
/** With these, an ARU's text fits the smallest log. */
const textBytesPerStep = 16 << 10;
const maxPathBytes = 8 << 10;

const counted = (count: number, one: string, many = `${one}s`): string => `${count} ${count === 1 ? one : many}`;
const summaryOf = ({ nodes, disks }: Loss): string =>
  `Gave up ${counted(nodes, 'index node')} with no good copy on ${disks}`;
const lostTables =
  'Any snapshots, schedules and quotas may be lost. A volume that was in a rollback or a transfer may be left ' +
  'half changed, with zeros in files that are not listed: receive it again, or restore it.';
const readable = (text: Bytes): string => Buffer.from(text, 'latin1').toString();

export class Report {
  private told = 0;
  private full = false;

  private constructor(
    private readonly steps: RepairSteps,
    private readonly ino: Ino,
    private readonly warn: (message: string) => void,
  ) {}

  static async open(steps: RepairSteps, directory: Ino, warn: (message: string) => void): Promise<Report> {
    const open = (header: Buffer | undefined): MaybePromise<Ino> =>
      steps.transact((transaction) => openFile(steps, transaction, directory, header));
    return new Report(steps, (await ifRoom(() => open(headerOf(steps.loss)))) ?? (await open(undefined)), warn);
  }

  /** Takes the findings out of the index, and tells them. */
  async add(findings: Entry[]): Promise<void> {
    for (let left = findings; left.length > 0;) {
      const lines = await this.append(left);
      for (const line of lines) {
        if (this.full || ++this.told <= linesOnTerminal) this.warn(readable(line.trimEnd().replace('\t', ': ')));
      }
      left = left.slice(lines.length);
    }
  }

  async close(): Promise<void> {
    const { steps, told, warn } = this;
    if (steps.loss.mayHaveCostSnapshots && steps.inodes.disk.past.isEnabled) warn(lostTables);
    if (told > linesOnTerminal) warn(`... and ${told - linesOnTerminal} more`);
    const path = readable(await attempt(() => pathText(steps.inodes, this.ino)));
    warn(`${summaryOf(steps.loss)}. What was lost is listed in ${path} in the pool${this.full ? ', and above' : ''}`);
  }

  /** Returns a line for each finding that it took. */
  private async append(findings: Entry[]): Promise<Bytes[]> {
    const { steps, ino } = this;
    const { size } = await attempt(() => steps.inodes.load(steps.inodes.shown, ino));
    const take = (transaction: Transaction): Bytes[] => {
      const lines = takeLines(transaction, findings);
      if (!this.full) writeInTransaction(transaction, ino, 'append', Buffer.from(lines.join(''), 'latin1'));
      return lines;
    };
    if (this.full) return steps.transact(take);
    const lines = await ifRoom(() => steps.transact(take, size < assuredBytes ? 'shrink' : 'grow'));
    if (lines) return lines;
    this.full = true;
    const notice = Buffer.from('# The pool had no room for more. The rest is in the log of the mount.\n');
    await ifRoom(() => steps.transact((transaction) => writeInTransaction(transaction, ino, 'append', notice)));
    return [];
  }
}

/** The pool may be full, or damage may keep its logs from being drained. The repair must end all the same. */
async function ifRoom<T>(write: () => MaybePromise<T>): Promise<T | undefined> {
  try {
    return await write();
  } catch (error) {
    if (error instanceof DozeError && error.code === 'ENOSPC') return undefined;
    throw error;
  }
}

const timeOf = ({ wallMs }: Loss): string => `${new Date(wallMs).toISOString().slice(0, -'.000Z'.length)}Z`;

function headerOf(loss: Loss): Buffer {
  const lines = [
    `${summaryOf(loss)}, at ${timeOf(loss)}.`,
    'Each line below is a path, a tab, and what it lost. A name that is lost is counted under its directory.',
    ...(loss.mayHaveUndoneCuts ? ['What was being deleted or punched out as the pool last stopped may be back.'] : []),
    ...(loss.mayHaveCostSnapshots ? [lostTables] : []),
  ];
  return Buffer.from(lines.map((line) => `# ${line}\n`).join(''));
}

/** It is named after the time of the loss, so a repair that resumes goes on with it. */
function openFile(
  { loss, owner }: RepairSteps,
  transaction: Transaction,
  directory: Ino,
  header: Buffer | undefined,
): Ino {
  const name = `report-${timeOf(loss).replaceAll(':', '')}.txt`;
  const existing = findDirent(transaction.aru, directory, name);
  if (existing) return existing.ino;
  const { ino } = makeNode(transaction, directory, name, S_IFREG | privateMode.file, 0, { ...owner, umask: 0 });
  if (header) writeInTransaction(transaction, ino, 'append', header);
  return ino;
}

function takeLines({ aru, inodes }: Transaction, findings: Entry[]): Bytes[] {
  const lines: Bytes[] = [];
  let bytes = 0;
  for (const entry of findings) {
    const line = `${describe(inodes, decodeFinding(entry)).join('\t')}\n`;
    lines.push(line);
    aru.delete(entry.key);
    if ((bytes += line.length) >= textBytesPerStep) break;
  }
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
