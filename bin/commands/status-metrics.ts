// `dozefs status --prometheus`: the text format that node_exporter's textfile collector reads.
import type { SmartReport } from '../../layout/disk/disk.js';
import type { MountStatus, SilentMount } from '../control/messages.js';
import { printable } from '../text/text.js';

type Labels = Record<string, string | number>;
type Sample = [labels: Labels, value: number | boolean];
/** A name that ends in `_total` is a counter, one with quantiles a summary, and any other a gauge. */
type Metric = [name: string, help: string, samples: number | boolean | Sample[]];

const ifAny = <T>(thing: T | null, value: (thing: T) => number): Sample[] => (thing ? [[{}, value(thing)]] : []);

const healthOf = ({ health }: MountStatus | SilentMount): Metric => [
  'healthy',
  '1 unless the pool is degraded, has failed or does not answer.',
  health === 'healthy',
];

function metricsOf(status: MountStatus): Metric[] {
  const { disks, links, logs, cleaner, syncs, cache, spare, lastScrub } = status;
  const present = disks.filter((disk) => disk.state !== 'missing');
  const perDisk = (value: (disk: (typeof disks)[number]) => number | boolean): Sample[] =>
    present.map((disk) => [{ disk: disk.path, link: disk.link }, value(disk)]);
  const perSmart = (value: (smart: SmartReport) => number | boolean | null): Sample[] =>
    present.flatMap(({ path, link, smart }): Sample[] => {
      const found = smart && value(smart);
      return found === null || found === undefined ? [] : [[{ disk: path, link }, found]];
    });
  const perLink = (value: (link: (typeof links)[number]) => number | boolean): Sample[] =>
    links.map((link) => [{ link: link.link }, value(link)]);
  const quantiles = Object.entries({ '0.5': syncs.p50Ms, '0.9': syncs.p90Ms, '0.99': syncs.p99Ms, '1.0': syncs.maxMs });
  // prettier-ignore
  return [
    ['pool_info', 'The pool that is mounted here.', [[{ uuid: status.uuid, label: status.label }, 1]]],
    ['read_only', '1 if the pool takes no writes.', status.readOnly],
    ['size_bytes', 'Space for files.', status.totalBytes],
    ['free_bytes', 'Space left for files.', status.freeBytes],
    ['accepted_bytes_total', 'File data written by applications.', status.acceptedBytes],
    ['checkpoints_total', 'Checkpoints written.', status.checkpoints],
    ['missing_disks', 'Disks that the pool was mounted without.', disks.length - present.length],
    ['disk_ok', '1 unless the disk is stale or has failed.', perDisk((disk) => disk.state === 'ok')],
    ['disk_slow', '1 if its reads take far longer than they should.', perDisk((disk) => disk.slow)],
    ['disk_smart_passed', "0 if the drive's own check fails.", perSmart((it) => it.passed)],
    ['disk_pending_sectors', 'Sectors that the drive cannot read.', perSmart((it) => it.pendingSectors)],
    ['disk_standby', '1 while the disk is asleep.', perDisk((disk) => disk.power === 'standby')],
    ['disk_asleep_seconds_total', 'Time in standby.', perDisk((disk) => disk.asleepSeconds)],
    ['disk_spin_ups_total', 'Times the disk was woken.', perDisk((disk) => disk.spinUps)],
    ['disk_energy_saved_joules', 'Estimated energy that standby has saved.', perDisk((disk) => disk.energySavedJoules)],
    ['disk_read_bytes_total', 'Bytes read from the disk.', perDisk((disk) => disk.readBytes)],
    ['disk_written_bytes_total', 'Bytes written to the disk.', perDisk((disk) => disk.writtenBytes)],
    ['disk_errors_total', 'Errors met on the disk.', perDisk((disk) => disk.errors)],
    ['disk_read_errors_total', 'Failed reads, until dozefs clear.', perDisk((disk) => disk.readErrors)],
    ['disk_write_errors_total', 'Failed writes and flushes, until dozefs clear.', perDisk((disk) => disk.writeErrors)],
    ['disk_checksum_errors_total', 'Bad data read, until dozefs clear.', perDisk((disk) => disk.checksumErrors)],
    ['margin_disks', 'How many more disks may be lost at no cost.', status.margin],
    ['parity_complete', '1 while parity protects every disk.', ifAny(status.parity, (it) => Number(it.state === 'complete'))],
    ['job_seconds_left', 'Of the step that a long job is in.', ifAny(status.job, (it) => it.secondsLeft ?? NaN)],
    ['snapshots', 'Snapshots of all volumes.', ifAny(status.snapshots, (it) => it.count)],
    ['snapshot_held_bytes', 'Deleted data that they keep.', ifAny(status.snapshots, (it) => it.heldBytes)],
    ['damaged_files', 'Files known to have data beyond repair.', status.damagedFiles],
    ['spare_age_seconds', 'The changes that losing the head would cost.', ifAny(spare, (it) => (it.current ? 0 : it.ageSeconds))],
    ['landing_only_bytes', 'File data that no hard disk has yet.', ifAny(status.landing, (it) => it.onlyBytes)],
    ['landing_age_seconds', 'The oldest that such data may be.', ifAny(status.landing, (it) => (it.onlyBytes > 0 ? it.ageSeconds : 0))],
    ['landing_moved_bytes_total', 'Data moved to the hard disks.', ifAny(status.landing, (it) => it.movedBytes)],
    ['last_scrub_timestamp_seconds', 'When the last scrub ended.', ifAny(lastScrub, (it) => Date.parse(it.time) / 1000)],
    ['scrub_age_seconds', 'Since the least recently checked data was checked.', ifAny(lastScrub && status.scrub, (it) => it.ageSeconds!)],
    ['warnings', 'Things to see to that are not faults yet.', ifAny(status.warnings, (it) => it.length)],
    ['last_scrub_repairs', 'What the last scrub repaired.', ifAny(lastScrub, (it) => it.repaired)],
    ['last_scrub_damaged_files', 'What it could not repair.', ifAny(lastScrub, (it) => it.damagedFiles)],
    ['link_head', '1 for the link that takes writes.', perLink((link) => link.stage === 'log' && link.role !== 'parity')],
    ['link_live_bytes', 'Space in use.', perLink((link) => link.liveBytes)],
    ['link_dead_bytes', 'Space that the cleaner can reclaim.', perLink((link) => link.deadBytes)],
    ['link_free_bytes', 'Space ready for writing.', perLink((link) => link.freeBytes)],
    ['log_size_bytes', 'Size of the logs on the head.', logs.totalBytes],
    ['log_used_bytes', 'Used part of the logs on the head.', logs.usedBytes],
    ['log_o_dur_bytes', 'O_DUR data in the logs.', logs.oDurBytes],
    ['log_swaps_total', 'Logs swapped for a cold one.', logs.swaps],
    ['log_drained_bytes_total', 'Data copied from logs to segments.', logs.drainedBytes],
    ['log_died_undrained_bytes_total', 'Logged data deleted before it was copied.', logs.diedUndrainedBytes],
    ['cleaned_bytes_total', 'Data moved by the cleaner.', cleaner.cleanedBytes],
    ['sorted_bytes_total', 'Data sorted into file order.', cleaner.sortedBytes],
    ['syncs_total', 'Syncs served.', syncs.count],
    ['sync_latency_seconds', 'Time to serve a sync.', quantiles.map(([quantile, ms]) => [{ quantile }, ms / 1000])],
    ['cache_hits_total', 'Reads served from RAM.', cache.hits],
    ['cache_misses_total', 'Reads that missed the RAM cache.', cache.misses],
    ['flash_hits_total', 'Reads served from the flash cache.', cache.flashHits],
  ];
}

const labelText = (labels: Labels): string =>
  Object.entries(labels)
    .map(([name, value]) => `${name}="${printable(String(value)).replace(/["\\]/g, '\\$&')}"`)
    .join(',');

export function statusMetrics(pools: (MountStatus | SilentMount)[]): string {
  const families = new Map<string, string[]>();
  for (const pool of pools) {
    const { mountpoint } = pool;
    for (const [name, help, samples] of [healthOf(pool), ...('pid' in pool ? metricsOf(pool) : [])]) {
      const hasQuantiles = Array.isArray(samples) && samples.some(([labels]) => 'quantile' in labels);
      const type = name.endsWith('_total') ? 'counter' : hasQuantiles ? 'summary' : 'gauge';
      const lines = families.get(name) ?? [`# HELP dozefs_${name} ${help}`, `# TYPE dozefs_${name} ${type}`];
      for (const [labels, value] of Array.isArray(samples) ? samples : [[{}, samples] as Sample])
        lines.push(`dozefs_${name}{${labelText({ mountpoint, ...labels })}} ${Number(value)}`);
      families.set(name, lines);
    }
  }
  return [...families.values()].flat().join('\n');
}
