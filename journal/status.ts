// Reports on an open pool from what is in memory, so that it wakes no disk.
import { nameText, uuidText } from '../layout/format/label.js';
import type { Member } from '../layout/pool/column.js';
import type { Link } from '../layout/pool/link.js';
import { unfinishedIn } from './admin/replace.js';
import type { DiskStatus, LinkStatus, PoolStatus } from './api/pool-admin.js';
import type { Engine } from './engine.js';

/** A spin-up draws little more than running does, for a few seconds; this is a generous allowance. */
const spinUpJoules = 30;

const sum = <T>(items: readonly T[], valueOf: (item: T) => number): number =>
  items.reduce((total, item) => total + valueOf(item), 0);
const rounded = (value: number): number => Math.round(value * 100) / 100;

function diskStatus({ chain, power, options }: Engine, link: Link, member: Member | undefined): DiskStatus {
  const drive = member?.drive;
  const asleepSeconds = (drive?.asleepMs ?? 0) / 1000;
  const spinUps = drive?.spinUps ?? 0;
  return {
    path: drive?.disk.path ?? '',
    link: link.number,
    role: link === chain.head ? 'head' : 'body',
    state: member?.state ?? 'missing',
    power: drive?.asleep ? 'standby' : 'active',
    simulated: drive !== undefined && power.simulates(drive),
    powerError: drive ? power.errorOf(drive) : null,
    sizeBytes: drive?.disk.sizeBytes ?? 0,
    asleepSeconds: rounded(asleepSeconds),
    spinUps,
    lastWakeId: drive?.lastWakeCause ?? null,
    energySavedJoules: Math.max(
      0,
      Math.round(asleepSeconds * (options.wattsOn - options.wattsStandby) - spinUps * spinUpJoules),
    ),
    readBytes: drive?.readBytes ?? 0,
    writtenBytes: drive?.writtenBytes ?? 0,
    errors: drive?.errors ?? 0,
  };
}

function linkStatus({ chain, sorter, segmentCleaner: cleaner }: Engine, link: Link): LinkStatus {
  const { areas, geometry } = link;
  const freeBytes = areas.freeBytes + sum(areas.logs, (log) => geometry.logBytes - log.cursor);
  const totalBytes = geometry.segmentsBytes + geometry.logs * geometry.logBytes;
  const busy = link === sorter.target ? 'write' : link === sorter.source || link === cleaner.source ? 'read' : 'idle';
  return {
    link: link.number,
    role: link === chain.head ? 'head' : 'body',
    stage: link === chain.head ? 'log' : busy,
    liveBytes: areas.liveBytes,
    deadBytes: Math.max(0, totalBytes - freeBytes - areas.liveBytes),
    freeBytes,
    indexBytes: areas.indexBytes,
  };
}

function problemOf({ state, path, link }: DiskStatus, idle: boolean): string[] {
  if (state === 'missing') return [`A disk of link ${link} is missing`];
  if (state === 'failed')
    return [`${path} has failed; run dozefs disk replace with a new disk, or with this one again`];
  if (state === 'ok') return [];
  return [
    `${path} is ${idle ? `out of date; run dozefs disk replace MOUNTPOINT ${path}` : 'being brought up to date'}`,
  ];
}

function unfinishedReplacements({ chain }: Engine): string[] {
  return chain.links.flatMap((link) =>
    link.columns.flatMap((column) => {
      const found = unfinishedIn(column, chain.pool.copies);
      const paths = found && [found.leaver, found.heir].map(({ drive }) => drive.disk.path).join(' ');
      return paths ? [`A replacement is unfinished; run dozefs disk replace MOUNTPOINT ${paths}`] : [];
    }),
  );
}

export function statusOf(engine: Engine, job: string | undefined): PoolStatus {
  const {
    chain,
    logReclaim,
    drainer,
    segmentCleaner: cleaner,
    sorter,
    store,
    syncLatencies: syncs,
    writeback,
    blobs,
  } = engine;
  const { nodes } = engine.index.tree;
  const disks = chain.links.flatMap((link) =>
    link.columns.flatMap(({ members }) =>
      Array.from({ length: Math.max(members.length, chain.pool.copies) }, (_, nth) =>
        diskStatus(engine, link, members.at(nth)),
      ),
    ),
  );
  const fatal = chain.failure?.message ?? engine.lifecycle.damage;
  const idle = job === undefined;
  const problems = [
    ...(fatal ? [fatal] : []),
    ...chain.doubts,
    ...(idle ? unfinishedReplacements(engine) : []),
    ...disks.flatMap((disk) => problemOf(disk, idle)),
  ];
  const { areas, geometry } = chain.head;
  const allLogs = chain.links.flatMap((link) => link.areas.logs);
  return {
    uuid: uuidText(chain.pool),
    label: nameText(chain.pool),
    health: fatal ? 'failed' : problems.length > 0 ? 'degraded' : 'healthy',
    readOnly: !chain.writable,
    problems,
    ...engine.budget.space(),
    policy: engine.options.policy,
    disks,
    links: chain.links.map((link) => linkStatus(engine, link)),
    logs: {
      count: geometry.logs,
      totalBytes: geometry.logs * geometry.logBytes,
      usedBytes: sum(areas.logs, (log) => log.cursor),
      liveBytes: sum(areas.logs, (log) => areas.live[log.area]),
      oDurBytes: sum(allLogs, (log) => log.oDurBytes),
      loggedBytes: writeback.loggedBytes,
      swaps: logReclaim.swaps,
      drainedBytes: drainer.drainedBytes,
      oDurDrainedBytes: drainer.oDurDrainedBytes,
      diedUndrainedBytes: engine.usage.diedInLogBytes,
    },
    cleaner: {
      mode: cleaner.mode,
      activity: job ?? (sorter.target ? 'sorting' : cleaner.source ? 'cleaning' : 'idle'),
      cleanedBytes: cleaner.cleanedBytes,
      sortedBytes: sorter.sortedBytes,
    },
    syncs: {
      count: syncs.count,
      records: engine.committer.records,
      p50Ms: rounded(syncs.percentileMs(0.5)),
      p90Ms: rounded(syncs.percentileMs(0.9)),
      p99Ms: rounded(syncs.percentileMs(0.99)),
      maxMs: rounded(syncs.maxMs),
    },
    cache: {
      bytes: store.ram.usedBytes + nodes.usedBytes,
      hits: blobs.hits,
      misses: blobs.misses,
      flashBytes: store.flash?.usedBytes ?? 0,
      flashHits: store.flash?.hits ?? 0,
    },
    checkpoints: engine.checkpointer.count,
    acceptedBytes: engine.buffer.acceptedBytes,
  };
}
