// `dozefs status` for people.
import truncate from 'cli-truncate';
import widthOf from 'string-width';
import wrap from 'wrap-ansi';
import picocolors from 'picocolors';
import type { JobStatus, LinkStatus } from '../../journal/api/pool-admin.js';
import type { MountStatus, SilentMount } from '../control/messages.js';
import { table } from '../text/columns.js';
import { counted, formatBytes, formatSeconds, paceText, printable, shellWord } from '../text/text.js';
import { sightingText, nameplateText } from '../../layout/format/sighting.js';

export interface Style {
  colour: boolean;
  unicode: boolean;
  columns: number;
}

const healthColours = { healthy: 'green', degraded: 'yellow', failed: 'red', dead: 'red', unknown: 'dim' } as const;
const barCells = 10;
const minNameCells = 12;
const labelCells = 9;
const joulesPerWattHour = 3600;

type Paint = (colour: 'red' | 'green' | 'yellow' | 'blue' | 'bold' | 'dim', text: string) => string;

export function styleFor(stream: { isTTY?: boolean; columns?: number }, env: NodeJS.ProcessEnv): Style {
  return {
    colour: Boolean(stream.isTTY) && !env.NO_COLOR && env.TERM !== 'dumb',
    unicode: /utf-?8/i.test(env.LC_ALL || env.LC_CTYPE || env.LANG || ''),
    columns: (stream.isTTY && stream.columns) || 80,
  };
}

function barOf({ liveBytes, deadBytes, freeBytes }: LinkStatus, [live, dead, free]: string, paint: Paint): string {
  const total = liveBytes + deadBytes + freeBytes || 1;
  const liveCells = Math.ceil((barCells * liveBytes) / total);
  const usedCells = Math.max(liveCells, Math.round((barCells * (liveBytes + deadBytes)) / total));
  return (
    paint('green', live.repeat(liveCells)) +
    paint('yellow', dead.repeat(usedCells - liveCells)) +
    paint('dim', free.repeat(barCells - usedCells))
  );
}

const nameOf = (disk: MountStatus['disks'][number]): string => printable(disk.path) || '(missing)';

function troublesOf({ state, slow, readErrors, writeErrors, checksumErrors }: MountStatus['disks'][number]): string {
  const errors = Object.entries({ read: readErrors, write: writeErrors, checksum: checksumErrors });
  return [
    state !== 'ok' && state,
    slow && 'slow',
    ...errors.map(([kind, count]) => count && counted(count, `${kind} error`)),
  ]
    .filter(Boolean)
    .join(', ');
}

function jobText({ activity, step, doneBytes, totalBytes, ...pace }: JobStatus): string {
  if (totalBytes === 0) return printable(activity);
  const share = `${Math.floor((100 * doneBytes) / totalBytes)}% of ${formatBytes(totalBytes)}`;
  return printable(`${activity}: ${step === activity ? '' : `${step}, `}${share}${paceText(pace)}`);
}

function scrubText({ lastScrub, scrub }: MountStatus): string {
  const found =
    lastScrub && `${counted(lastScrub.repaired, 'repair')}, ${counted(lastScrub.damagedFiles, 'damaged file')}`;
  // An older daemon does not say.
  const { ageSeconds = null, unfinished = null } = scrub ?? {};
  return [
    lastScrub ? `${lastScrub.time.replace(/T(.{5}).*/, ' $1 UTC')}: ${found}` : 'never',
    ageSeconds !== null && `all data was checked within the last ${formatSeconds(ageSeconds)}`,
    unfinished &&
      `one is unfinished, at ${Math.floor((100 * unfinished.checkedBytes) / (unfinished.totalBytes || 1))}%`,
  ]
    .filter(Boolean)
    .join('; ');
}

function landingText({ mirrored, onlyBytes, ageSeconds, pinnedBytes }: NonNullable<MountStatus['landing']>): string {
  const age = formatSeconds(ageSeconds);
  return [
    onlyBytes > 0
      ? `${formatBytes(onlyBytes)} only on flash, written within the last ${age}`
      : 'no data lies only on flash',
    mirrored ? 'mirrored' : 'losing the SSD would undo the changes since it was last emptied',
    pinnedBytes > 0 && `${formatBytes(pinnedBytes)} pinned`,
  ]
    .filter(Boolean)
    .join('; ');
}

function safety(status: MountStatus): string[][] {
  const { spare, links, parity } = status;
  const age = spare?.current ? 'current' : `${formatSeconds(spare?.ageSeconds ?? 0)} old`;
  const spareText = spare ? `${age}, on ${printable(spare.paths.join(', ') || 'a disk that is missing')}` : 'none';
  const others = (parity && parity.disks.length > 1 ? parity.disks : [])
    .filter(({ path, state }) => path && state !== 'complete')
    .map(({ path, state }) => `; ${printable(path)} is ${state}`);
  return [
    ...(status.landing ? [['landing', landingText(status.landing)]] : []),
    ...(parity
      ? [['parity', `${parity.state}; it protects ${formatBytes(parity.protectedBytes)}${others.join('')}`]]
      : []),
    ...(links.filter(({ role }) => role !== 'parity').length > 1 ? [['spare', spareText]] : []),
    ['scrub', scrubText(status)],
    // An older daemon does not say.
    ...(status.snapshots?.count
      ? [
          [
            'history',
            `${counted(status.snapshots.count, 'snapshot')}, which hold ${formatBytes(status.snapshots.heldBytes)} of deleted data`,
          ],
        ]
      : []),
  ];
}

function paintFor({ colour }: Style): Paint {
  const colours = picocolors.createColors(colour);
  return (name, text) => text && colours[name](text);
}

/** Drops the start of the first column's paths where the table would be too wide. */
function fitted(rows: string[][], numeric: number[], { columns, unicode }: Style): string[] {
  const rest = table(
    rows.map(([, ...cells]) => ['', ...cells]),
    numeric,
  );
  const room = Math.max(minNameCells, columns - Math.max(...rest.map((line) => widthOf(line))));
  const how = { position: 'start', truncationCharacter: unicode ? '…' : '~' } as const;
  return table(
    rows.map(([name, ...cells]) => [truncate(name, room, how), ...cells]),
    numeric,
  );
}

/** The lines after the first stand under its text. A command keeps a long path whole, so that it can be copied. */
function labelled(label: string, text: string, { columns }: Style): string {
  const room = columns - widthOf(label);
  const commandAt = text.indexOf('dozefs ');
  const broken = text.replace(/\S+/g, (word, at: number) => (at < commandAt ? wrap(word, room, { hard: true }) : word));
  return label + wrap(broken, room, { hard: commandAt < 0 }).replaceAll('\n', `\n${' '.repeat(widthOf(label))}`);
}

/** Enough to find the drive, for one that may have to be pulled. */
function driveText(disk: MountStatus['disks'][number], verbose: boolean): string {
  const { drive, smart, state } = disk;
  if (!drive) return '';
  if (state === 'missing') return printable(`was ${sightingText(drive)}`);
  const pending = smart?.pendingSectors ? `, ${counted(smart.pendingSectors, 'pending sector')}` : '';
  const isSuspect = troublesOf(disk) !== '' || smart?.passed === false || pending !== '';
  if (!(drive.model || drive.serial) || !(verbose || isSuspect)) return '';
  return printable(nameplateText(drive)) + (smart ? `; SMART ${smart.passed ? 'passed' : 'FAILED'}${pending}` : '');
}

function disksText({ disks, links }: MountStatus, style: Style, verbose: boolean): string[] {
  const paint = paintFor(style);
  const rows = disks.map((disk) => {
    const link = links.find((it) => it.link === disk.link)!;
    const power = disk.power === 'standby' ? paint('blue', 'asleep') : 'awake';
    return [
      nameOf(disk),
      disk.role === 'head' || disk.role === 'landing' ? paint('bold', disk.role) : disk.role,
      disk.state === 'missing' || disk.role === 'landing' ? '' : power,
      barOf(link, style.unicode ? '█▒·' : '#+.', paint),
      formatBytes(link.freeBytes + link.deadBytes),
    ];
  });
  const [heading, ...lines] = fitted([['DISK', 'ROLE', 'POWER', 'USED', 'FREE'], ...rows], [4], style);
  const notesOf = (disk: MountStatus['disks'][number]): string[] =>
    [
      paint('red', troublesOf(disk)),
      driveText(disk, verbose),
      paint('yellow', disk.powerError ? `stays awake: ${printable(disk.powerError)}` : ''),
    ]
      .filter(Boolean)
      .map((note) => labelled('  ', note, style));
  return [heading, ...lines.flatMap((line, nth) => [line, ...notesOf(disks[nth])])];
}

function linksText({ links, disks }: MountStatus, style: Style): string[] {
  const rows = links.map(({ link, stage, liveBytes, deadBytes, freeBytes }) => [
    disks
      .filter((disk) => disk.link === link)
      .map(nameOf)
      .join(', '),
    String(link),
    stage,
    ...[liveBytes, deadBytes, freeBytes].map(formatBytes),
  ]);
  return fitted([['DISKS', 'LINK', 'STAGE', 'LIVE', 'DEAD', 'FREE'], ...rows], [1, 3, 4, 5], style);
}

function powerText({ disks }: MountStatus, style: Style): string[] {
  const present = disks.filter((disk) => disk.state !== 'missing');
  const rows = present.map((disk) => [
    nameOf(disk),
    formatSeconds(disk.asleepSeconds),
    String(disk.spinUps),
    `${(disk.energySavedJoules / joulesPerWattHour).toFixed(1)} Wh`,
    disk.simulated ? 'simulated' : '',
  ]);
  const [heading, ...lines] = fitted([['DISK', 'ASLEEP', 'SPIN-UPS', 'SAVED', ''], ...rows], [1, 2, 3], style);
  const wakerOf = ({ lastWakeId: id, lastWakePath: path }: MountStatus['disks'][number]): string[] =>
    id === null ? [] : [labelled('  ', `last woken by ${printable(path ?? `inode ${id}`)}`, style)];
  return [heading, ...lines.flatMap((line, nth) => [line, ...wakerOf(present[nth])])];
}

function activity(status: MountStatus): string[][] {
  const { logs, cleaner, syncs, cache, policy } = status;
  const ms = (value: number): string => `${value.toFixed(1)} ms`;
  const latency = `p50 ${ms(syncs.p50Ms)}, p90 ${ms(syncs.p90Ms)}, p99 ${ms(syncs.p99Ms)}, max ${ms(syncs.maxMs)}`;
  const reads = cache.hits + cache.misses;
  const hits = reads === 0 ? '' : `, ${Math.floor((100 * cache.hits) / reads)}% hits`;
  const flash =
    cache.flashBytes === 0 ? '' : `; flash ${formatBytes(cache.flashBytes)}, ${counted(cache.flashHits, 'hit')}`;
  const used = `${formatBytes(logs.usedBytes)} of ${formatBytes(logs.totalBytes)} used in ${counted(logs.count, 'log')}`;
  const drained = `${formatBytes(logs.drainedBytes)} drained, ${formatBytes(logs.diedUndrainedBytes)} died undrained`;
  const moved = `${formatBytes(cleaner.cleanedBytes)} cleaned, ${formatBytes(cleaner.sortedBytes)} sorted`;
  return [
    ['logs', `${used}, ${formatBytes(logs.oDurBytes)} of O_DUR data`],
    ['', `${drained}, ${counted(logs.swaps, 'swap')}`],
    ['cleaner', `${printable(cleaner.activity)} (cleaner=${cleaner.mode}, policy=${policy}); ${moved}`],
    ['syncs', syncs.count === 0 ? 'none yet' : `${syncs.count} in ${counted(syncs.records, 'record')}; ${latency}`],
    ['cache', `${formatBytes(cache.bytes)}${hits}${flash}`],
  ];
}

function awakeOf({ disks }: MountStatus): string {
  const present = disks.filter(({ state, role }) => state !== 'missing' && role !== 'landing');
  return `${present.filter(({ power }) => power === 'active').length} of ${present.length}`;
}

const warningsOf = (pool: MountStatus | SilentMount): string[] =>
  'warnings' in pool ? pool.warnings.map(({ message }) => message) : [];

function marginText({ margin, disks, landing, parity }: MountStatus): string {
  if (landing && !landing.mirrored)
    return `the landing device has no mirror${parity ? '' : ', and the pool no parity'}`;
  const more = disks.some(({ state }) => state === 'missing' || state === 'failed') ? ' more' : '';
  return margin > 0
    ? `survives the loss of ${margin}${more} ${margin > 1 ? 'disks' : 'disk'}`
    : `no${more} disk may be lost`;
}

export function statusText(status: MountStatus, style: Style, verbose = false): string {
  const paint = paintFor(style);
  const name = paint('bold', printable(status.label || status.uuid));
  const health = paint(healthColours[status.health], status.health) + (status.readOnly ? ', read-only' : '');
  const space = `${formatBytes(status.freeBytes)} free of ${formatBytes(status.totalBytes)}`;
  const summary = [
    `${name} on ${printable(status.mountpoint)}: ${health}`,
    `${space}; ${awakeOf(status)} disks awake`,
    marginText(status),
    ...(status.job ? [jobText(status.job), ...(status.job.waiting ?? []).map((it) => `waiting for that: ${it}`)] : []),
  ].map((line) => wrap(line, style.columns));
  const note = (colour: 'red' | 'yellow', text: string): string =>
    labelled(
      '! ',
      paint(
        colour,
        printable(text).replaceAll('MOUNTPOINT', () => printable(shellWord(status.mountpoint))),
      ),
      style,
    );
  const problems = [
    ...status.problems.map((it) => note('red', it)),
    ...warningsOf(status).map((it) => note('yellow', it)),
  ];
  const facts = [...safety(status), ...(verbose ? activity(status) : [])];
  const sections = [
    [...summary, ...problems],
    disksText(status, style, verbose),
    ...(verbose ? [linksText(status, style), powerText(status, style)] : []),
    facts.map(([label, text]) => labelled(label.padEnd(labelCells), text, style)),
  ];
  return sections.map((lines) => lines.join('\n')).join('\n\n');
}

export function listText(pools: (MountStatus | SilentMount)[], style: Style): string {
  if (pools.length === 0) return 'No dozefs pool is mounted.';
  const paint = paintFor(style);
  const rows = pools.map((pool) => [
    printable(pool.mountpoint),
    paint(healthColours[pool.health], pool.health),
    ...('pid' in pool ? [formatBytes(pool.freeBytes), formatBytes(pool.totalBytes), awakeOf(pool)] : ['', '', '']),
  ]);
  const [heading, ...lines] = fitted([['POOL', 'HEALTH', 'FREE', 'SIZE', 'AWAKE'], ...rows], [2, 3], style);
  const notesOf = (pool: MountStatus | SilentMount): string[] =>
    [...pool.problems, ...warningsOf(pool)].map((problem) => labelled('  ! ', printable(problem), style));
  return [heading, ...lines.flatMap((line, nth) => [line, ...notesOf(pools[nth])])].join('\n');
}
