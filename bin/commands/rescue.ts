// `dozefs rescue`.
import { appendFileSync, closeSync, constants, mkdirSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { isDirectory, isRegular } from '../../fs/base/modes.js';
import type { Find, Path } from '../../fs/rescue/find.js';
import { Rescue } from '../../fs/rescue/rescue.js';
import type { Progress } from '../../journal/api/pool-admin.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { bytesIn } from '../../layout/base/spans.js';
import { closeDisks, openDisks } from '../../layout/system/disk-paths.js';
import { systemHost } from '../../layout/system/system-host.js';
import { apartName, Copier, type Outcome } from '../rescue/copier.js';
import { codeOf, Tree } from '../rescue/tree.js';
import { complain, counted, formatBytes, printable, say, textOfName } from '../text/text.js';
import { withProgress } from './progress.js';
import { encryptedAmong } from './scan.js';
import { askPassphrase, readKeyFile } from './secrets.js';

interface RescueFlags {
  list?: boolean;
  all?: boolean;
  keyFile?: string;
}

const maxShownGaps = 16;
const doubts: Record<NonNullable<Find['doubt']>, string> = {
  open: 'it was open for writing, so more may have followed',
  superseded: 'it was deleted or replaced',
  earlier: 'this is an earlier copy, as the latest cannot be read in full',
  scanned: 'only its data was found, which may be of several versions, and may have gone on further',
};

const textOf = (path: Path): string => printable(textOfName(path.join('/')));

const unreadableLines = ({ unreadable }: Rescue): string[] =>
  [...new Set(unreadable.map(textOf))].map((path) => `${path || '.'}: the index cannot be read there`);

/** Returns whether every file is whole. */
async function list(rescue: Rescue): Promise<boolean> {
  let areWhole = true;
  for await (const { mode, size, path, isPlaced, doubt, absentBytes, presentBytes } of rescue.finds()) {
    const lack = absentBytes === 0 ? undefined : presentBytes > 0 ? 'partial' : 'absent';
    const state = !isPlaced ? 'unnamed' : (lack ?? (doubt ? 'doubtful' : 'whole'));
    if (isDirectory(mode)) continue;
    console.log(`${state}\t${isRegular(mode) ? size : 0}\t${textOf(path)}`);
    areWhole &&= state === 'whole';
  }
  for (const line of unreadableLines(rescue)) complain(line);
  return areWhole;
}

/** Undefined for a file that is whole, and in its place. */
function lineOf({ find, place, gaps, remarks }: Outcome): string | undefined {
  const shown = gaps.slice(0, maxShownGaps).map(({ start, end }) => `${start}-${end - 1}`);
  const more = gaps.length > shown.length ? ', and more' : '';
  const facts = [
    place && place !== find.path && `is at ${textOf(place)}`,
    !place && gaps.length > 0 && 'nothing of it can be read from these disks',
    place &&
      gaps.length > 0 &&
      `lacks ${formatBytes(bytesIn(gaps))}, which read as zeros: bytes ${shown.join(', ')}${more}`,
    find.doubt && doubts[find.doubt],
    remarks.length > 0 && printable(place ? `not restored: ${remarks.join(', ')}` : remarks.join(', ')),
  ].filter(Boolean);
  return facts.length > 0 ? `${textOf(find.path)}: ${facts.join('; ')}` : undefined;
}

function openDestination(directory: string): number {
  try {
    mkdirSync(directory, { recursive: true });
    return openSync(directory, constants.O_RDONLY | constants.O_DIRECTORY);
  } catch (error) {
    if (!['EEXIST', 'ENOTDIR'].includes(codeOf(error))) throw error;
    throw new DozeError(
      'ENOTDIR',
      `${directory} is not a directory; the directory to copy to comes last, after the disks`,
    );
  }
}

async function copy(rescue: Rescue, paths: string[], directory: string, rootFd: number, progress: Progress) {
  const { O_WRONLY, O_CREAT, O_APPEND, O_NOFOLLOW } = constants;
  const reportFd = openSync(
    new Tree(rootFd).at([apartName, 'report.txt']),
    O_WRONLY | O_CREAT | O_APPEND | O_NOFOLLOW,
    0o600,
  );
  const note = (line: string): void => appendFileSync(reportFd, `${line}\n`);
  note(`# ${new Date().toISOString()} ${printable(paths.join(' '))}`);
  const counts = { whole: 0, apart: 0, absent: 0, undressed: 0 };
  const [{ totalBytes }, beganMs] = [rescue, performance.now()];
  let doneBytes = 0;
  const advance = (bytes: number): void => {
    const bytesPerSecond = (1000 * (doneBytes += bytes)) / (performance.now() - beganMs);
    const leftBytes = Math.max(0, totalBytes - doneBytes);
    progress('copying', totalBytes - leftBytes, totalBytes, {
      bytesPerSecond,
      secondsLeft: leftBytes / bytesPerSecond || null,
    });
  };
  const copier = new Copier(rootFd, advance, (outcome) => {
    const { find, place, remarks } = outcome;
    if (!isDirectory(find.mode)) counts[place === find.path ? 'whole' : place ? 'apart' : 'absent']++;
    if (place && remarks.length > 0) counts.undressed++;
    const line = lineOf(outcome);
    if (line) note(line);
  });
  try {
    for await (const find of rescue.finds()) if ((await copier.copy(find)).length > 0) rescue.incomplete.add(find.ino);
    await copier.finish();
    unreadableLines(rescue).forEach(note);
  } catch (error) {
    if (error instanceof DozeError || !codeOf(error)) throw error;
    throw new DozeError(
      'EIO',
      `cannot write to ${directory} (${messageOf(error).split(',')[0]}); the same command goes on from here`,
    );
  } finally {
    closeSync(reportFd);
  }
  return counts;
}

export async function rescue(operands: string[], flags: RescueFlags): Promise<number> {
  const [paths, directory] = flags.list ? [operands] : [operands.slice(0, -1), operands.at(-1)];
  if (paths.length === 0)
    throw new DozeError('EINVAL', 'too few arguments; the usage is: dozefs rescue DISK... DIRECTORY');
  const disks = await openDisks(paths, { readOnly: true });
  let opened: Rescue | undefined;
  try {
    const sealed = await encryptedAmong(paths);
    const asked = sealed !== undefined && flags.keyFile === undefined;
    const key = asked ? await askPassphrase(`Passphrase of the dozefs pool ${printable(sealed)}`) : undefined;
    let progress: Progress = () => {};
    const options = {
      key: flags.keyFile === undefined ? key : await readKeyFile(flags.keyFile),
      all: flags.all,
      scanned: (done: number, total: number) => progress('looking for data without a name', done, total),
    };
    const found = (opened = await Rescue.open(disks, options, systemHost(complain)));
    for (const disk of found.uncatalogued)
      complain(
        `${disk} has no catalogue, or one that is damaged or behind, so files may lack their names or their latest changes`,
      );
    for (const disk of found.leftAlone)
      complain(
        `${disk} is no longer part of the pool, so its files are left out; rescue it by itself, into another directory`,
      );
    const unused = paths.filter((_, nth) => !found.uses(disks[nth]));
    for (const path of unused)
      complain(`${path} is left out; if it is an image that is too short, lengthen it with truncate`);
    const sawAll = (): boolean => found.unreadable.length + found.leftAlone.length + unused.length === 0;
    if (directory === undefined) return (await list(found)) && sawAll() ? 0 : 2;
    const rootFd = openDestination(directory);
    const { whole, apart, absent, undressed } = await withProgress((it) =>
      copy(found, paths, directory, rootFd, (progress = it)),
    );
    say(`Rescued ${counted(whole, 'whole file')} to ${directory}.`);
    const report = join(directory, apartName, 'report.txt');
    if (apart > 0)
      say(`${counted(apart, 'more file')} with gaps, doubts or no name: see ${join(directory, apartName)}.`);
    if (absent > 0) say(`${counted(absent, 'file')} cannot be read from these disks.`);
    if (undressed > 0) say(`Some owners, xattrs or links could not be restored here.`);
    if (whole + apart + absent === 0)
      say('These disks give no file. A parity disk, or one of a stripe, needs the others.');
    const isComplete = apart + absent === 0 && sawAll();
    if (!isComplete || undressed > 0) say(`The report is ${report}.`);
    return isComplete ? 0 : 2;
  } finally {
    await opened?.close();
    await closeDisks(disks);
  }
}
