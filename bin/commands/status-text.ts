// `dozefs status` for people.
import picocolors from 'picocolors';
import type { JobStatus, LinkStatus } from '../../journal/api/pool-admin.js';
import type { MountStatus } from '../control/messages.js';
import { counted, formatBytes, formatSeconds, printable, table } from '../text/text.js';

export interface Style {
  colour: boolean;
  unicode: boolean;
}

const healthColours = { healthy: 'green', degraded: 'yellow', failed: 'red' } as const;
const barCells = 20;
const joulesPerWattHour = 3600;

type Paint = (colour: 'red' | 'green' | 'yellow' | 'blue' | 'bold' | 'dim', text: string) => string;

export function styleFor(stream: { isTTY?: boolean }, env: NodeJS.ProcessEnv): Style {
  return {
    colour: Boolean(stream.isTTY) && !env.NO_COLOR && env.TERM !== 'dumb',
    unicode: /utf-?8/i.test(env.LC_ALL || env.LC_CTYPE || env.LANG || ''),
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

function troublesOf({ state, readErrors, writeErrors, checksumErrors }: MountStatus['disks'][number]): string {
  const errors = Object.entries({ read: readErrors, write: writeErrors, checksum: checksumErrors });
  return [state !== 'ok' && state, ...errors.map(([kind, count]) => count && counted(count, `${kind} error`))]
    .filter(Boolean)
    .join(', ');
}

function jobText({ activity, step, doneBytes, totalBytes, bytesPerSecond, secondsLeft }: JobStatus): string {
  const pace = secondsLeft === null ? '' : `, ${formatBytes(bytesPerSecond)}/s, ${formatSeconds(secondsLeft)} left`;
  return printable(
    totalBytes === 0
      ? activity
      : `${activity}: ${step}, ${Math.floor((100 * doneBytes) / totalBytes)}% of ${formatBytes(totalBytes)}${pace}`,
  );
}

function safety({ spare, lastScrub, links, parity }: MountStatus): string[][] {
  const age = spare?.current ? 'current' : `${formatSeconds(spare?.ageSeconds ?? 0)} old`;
  const spareText = spare ? `${age}, on ${printable(spare.paths.join(', ') || 'a disk that is missing')}` : 'none';
  const found =
    lastScrub && `${counted(lastScrub.repaired, 'repair')}, ${counted(lastScrub.damagedFiles, 'damaged file')}`;
  return [
    ...(parity ? [['parity', `${parity.state}; it has ${formatBytes(parity.protectedBytes)}`]] : []),
    ...(links.filter(({ role }) => role !== 'parity').length > 1 ? [['spare', spareText]] : []),
    ['scrub', lastScrub ? `${lastScrub.time.replace(/T(.{5}).*/, ' $1 UTC')}: ${found}` : 'never'],
  ];
}

function chain(status: MountStatus, glyphs: string, paint: Paint): string[] {
  const legend = `${glyphs[0]} live ${glyphs[1]} dead ${glyphs[2]} free`;
  const heading = ['LINK', 'DISK', 'ROLE', 'STAGE', legend, 'LIVE', 'DEAD', 'FREE', ''];
  const rows = status.links.flatMap((link) =>
    status.disks
      .filter((disk) => disk.link === link.link)
      .map((disk, member) => [
        String(link.link),
        nameOf(disk),
        disk.role === 'head' ? paint('bold', disk.role) : disk.role,
        link.stage,
        barOf(link, glyphs, paint),
        ...[link.liveBytes, link.deadBytes, link.freeBytes].map((bytes) => (member === 0 ? formatBytes(bytes) : '')),
        paint('red', troublesOf(disk)),
      ]),
  );
  return table([heading, ...rows], [5, 6, 7]);
}

function power(status: MountStatus, paint: Paint): string[] {
  const present = status.disks.filter((disk) => disk.state !== 'missing');
  const rows = present.map((disk) => [
    nameOf(disk),
    (disk.power === 'standby' ? paint('blue', disk.power) : disk.power) + (disk.simulated ? ' (simulated)' : ''),
    formatSeconds(disk.asleepSeconds),
    String(disk.spinUps),
    `${(disk.energySavedJoules / joulesPerWattHour).toFixed(1)} Wh`,
    printable(disk.lastWakePath ?? (disk.lastWakeId === null ? '-' : `inode ${disk.lastWakeId}`)),
  ]);
  const failures = present.flatMap((disk) =>
    disk.powerError === null ? [] : [paint('yellow', `${nameOf(disk)} stays awake: ${printable(disk.powerError)}`)],
  );
  return [
    ...table([['DISK', 'POWER', 'ASLEEP', 'SPIN-UPS', 'SAVED', 'LAST WOKEN BY'], ...rows], [2, 3, 4]),
    ...failures,
  ];
}

function activity(status: MountStatus): string[] {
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
  return table([
    ...safety(status),
    ['logs', `${used}, ${formatBytes(logs.oDurBytes)} of O_DUR data`],
    ['', `${drained}, ${counted(logs.swaps, 'swap')}`],
    ['cleaner', `${printable(cleaner.activity)} (cleaner=${cleaner.mode}, policy=${policy}); ${moved}`],
    ['syncs', syncs.count === 0 ? 'none yet' : `${syncs.count} in ${counted(syncs.records, 'record')}; ${latency}`],
    ['cache', `${formatBytes(cache.bytes)}${hits}${flash}`],
  ]);
}

export function statusText(status: MountStatus, style: Style): string {
  const colours = picocolors.createColors(style.colour);
  const paint: Paint = (colour, text) => text && colours[colour](text);
  const name = paint('bold', printable(status.label || status.uuid));
  const health = paint(healthColours[status.health], status.health) + (status.readOnly ? ', read-only' : '');
  const space = `${formatBytes(status.freeBytes)} free of ${formatBytes(status.totalBytes)}`;
  const summary = [
    `${name} on ${printable(status.mountpoint)}: ${health}, ${space}`,
    ...(status.job ? [jobText(status.job)] : []),
    ...status.problems.map((problem) => paint('red', `! ${printable(problem)}`)),
  ];
  const sections = [
    summary,
    chain(status, style.unicode ? '█▒·' : '#+.', paint),
    power(status, paint),
    activity(status),
  ];
  return sections.map((lines) => lines.join('\n')).join('\n\n');
}
