// `dozefs mkfs --dry-run`: formats stand-ins in memory, so that its figures are those that mkfs would give.
import { stat } from 'node:fs/promises';
import { asFault, DozeError } from '../../layout/base/errors.js';
import type { Disk } from '../../layout/disk/disk.js';
import { refuseContents } from '../../layout/format/contents.js';
import { refuseRepeats } from '../../layout/system/disk-paths.js';
import { openFileDisk } from '../../layout/system/file-disk.js';
import { systemHost } from '../../layout/system/system-host.js';
import { complain, counted, formatBytes, loneLandingText, printable, say } from '../text/text.js';
import { formatAs, helperPathsOf, type MkfsFlags } from './mkfs.js';

/** With more data disks, a second failure during a rebuild is likely enough to plan for. */
const maxDisksForOneParity = 4;

/** It forgets what it is given. */
const standIn = (path: string, sizeBytes: number): Disk => ({
  ...{ path, sizeBytes, kind: 'image' },
  read: (_, into) => Promise.resolve(void into.fill(0)),
  write: () => Promise.resolve(),
  flush: () => Promise.resolve(),
  close: () => Promise.resolve(),
});

async function standInFor(path: string, { size, force }: MkfsFlags): Promise<Disk> {
  const found = await stat(path).catch(() => undefined);
  if (size !== undefined && (!found || (found.isFile() && found.size === 0))) return standIn(path, size);
  const disk = await openFileDisk(path, { readOnly: true, exclusive: false });
  try {
    if (!force) await refuseContents(disk, systemHost()).catch((error: unknown) => complain(asFault(error).message));
    return standIn(path, disk.sizeBytes);
  } finally {
    await disk.close();
  }
}

const survivalOf = ({ mirror, parity = [], landing = [] }: MkfsFlags): string =>
  mirror
    ? 'survive the loss of one disk of each pair'
    : parity.length > 0
      ? `survive the loss of any ${counted(parity.length, landing.length > 0 ? 'hard disk' : 'disk')}`
      : 'lose the files of any disk that fails';

export async function planMkfs(paths: string[], flags: MkfsFlags): Promise<void> {
  const { meta, parity = [], landing = [], mirror, stripe = 1 } = flags;
  const named = [...paths, ...helperPathsOf(flags)];
  await refuseRepeats(named);
  const all: Disk[] = [];
  for (const path of named) all.push(await standInFor(path, flags));
  const outcomeOf = async (how: MkfsFlags): Promise<string> => {
    const { usableBytes } = await formatAs(all, how, systemHost(complain));
    return `hold ${formatBytes(usableBytes)}, and ${survivalOf(how)}`;
  };
  const refusal = await outcomeOf(flags).then((outcome) => say(`The pool would ${outcome}.`), asFault);
  // A parity disk must be as large as any data disk.
  const largest = all
    .filter(({ path }) => path !== meta && !landing.includes(path))
    .sort((a, b) => b.sizeBytes - a.sizeBytes);
  const wanted = Math.max(parity.length, largest.length - 1 > maxDisksForOneParity ? 2 : 1);
  for (const count of mirror || stripe > 1 ? [] : [1, 2].filter((it) => it < largest.length && it <= wanted)) {
    if (count < parity.length || (count === parity.length && !refusal)) continue;
    const chosen = largest.slice(0, count).map(({ path }) => path);
    const words = chosen.map((path) => `--parity ${printable(path)}`).join(' ');
    const advice = count === wanted ? ' That suits these disks.' : '';
    await outcomeOf({ ...flags, parity: chosen }).then((it) => say(`With ${words} it would ${it}.${advice}`), asFault);
  }
  if (refusal) throw new DozeError(refusal.code, refusal.message);
  if (landing.length === 1) complain(loneLandingText(landing[0]));
  say('Nothing was written.');
}
