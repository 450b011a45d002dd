// Reports on an open pool from what is in memory, so that it wakes no disk.
import type { ScrubNote } from '../layout/format/anchor.js';
import { nameText, uuidText } from '../layout/format/label.js';
import type { Seat } from '../layout/format/seat.js';
import { sightingOf } from '../layout/format/sighting.js';
import { pathOf, type Member } from '../layout/members/roster.js';
import { states } from '../layout/members/state.js';
import { ParityPlan } from '../layout/parity/plan.js';
import type { Chain } from '../layout/pool/chain.js';
import type { Link } from '../layout/pool/link.js';
import { bytesToScrub, scrubDueMs } from './admin/scrub-pass.js';
import { Portion } from './admin/whereabouts.js';
import type { DiskStatus, JobStatus, LinkStatus, Placement, PoolStatus } from './api/pool-admin.js';
import type { Engine } from './engine.js';
import { problemsOf, withNameplate } from './problems.js';
import { warningsOf } from './warnings.js';

/** A spin-up draws little more than running does, for a few seconds; this is a generous allowance. */
const spinUpJoules = 30;

const sum = <T>(items: readonly T[], valueOf: (item: T) => number): number =>
  items.reduce((total, item) => total + valueOf(item), 0);
const rounded = (value: number): number => Math.round(value * 100) / 100;

const timeOf = (wallMs: number): string => new Date(wallMs).toISOString();
const roleOf = (chain: Chain, link: Link): DiskStatus['role'] =>
  link.role !== 'data' ? link.role : link === chain.head ? 'head' : 'body';

function diskStatus(
  { chain, power, options }: Engine,
  link: Link,
  member: Member | undefined,
  absent?: Seat,
): DiskStatus {
  const drive = member?.drive;
  const asleepSeconds = (drive?.asleepMs ?? 0) / 1000;
  const spinUps = drive?.spinUps ?? 0;
  return {
    path: drive?.disk.path ?? '',
    link: link.number,
    role: roleOf(chain, link),
    state: states[member?.state ?? 'absent'].shown,
    silent: member?.state === 'silent',
    power: drive?.asleep ? 'standby' : 'active',
    simulated: drive !== undefined && power.simulates(drive),
    powerError: drive ? power.errorOf(drive) : null,
    sizeBytes: drive?.disk.sizeBytes ?? 0,
    drive: drive ? sightingOf(drive.disk) : (absent?.lastSeen ?? null),
    smart: drive?.smart ?? null,
    asleepSeconds: rounded(asleepSeconds),
    spinUps,
    lastWakeId: drive?.lastWakeCause ?? null,
    energySavedJoules: Math.max(
      0,
      Math.round(asleepSeconds * (options.wattsOn - options.wattsStandby) - spinUps * spinUpJoules),
    ),
    readBytes: drive?.readBytes ?? 0,
    writtenBytes: drive?.writtenBytes ?? 0,
    slow: drive?.sluggishness.isSlow ?? false,
    errors: drive?.errors ?? 0,
    readErrors: member?.seat.faults.read ?? 0,
    writeErrors: member?.seat.faults.write ?? 0,
    checksumErrors: member?.seat.faults.checksum ?? 0,
  };
}

function linkStatus({ chain, sorter, segmentCleaner: cleaner, protection }: Engine, link: Link): LinkStatus {
  const { areas, geometry } = link;
  const freeBytes = areas.freeBytes + sum(areas.logs, (log) => geometry.logBytes - log.cursor);
  const totalBytes = geometry.segmentsBytes + geometry.logs * geometry.logBytes;
  if (link.role === 'parity') {
    const { plan = new ParityPlan(geometry), slots } = protection.of(link)?.disk?.map ?? {};
    const free = slots?.freeCount ?? plan.slots;
    const bytes = { liveBytes: (plan.slots - free) * plan.unitBytes, deadBytes: 0, freeBytes: free * plan.unitBytes };
    return { link: link.number, role: link.role, stage: 'log', ...bytes, indexBytes: 0 };
  }
  const busy = link === sorter.target ? 'write' : link === sorter.source || link === cleaner.source ? 'read' : 'idle';
  return {
    link: link.number,
    role: roleOf(chain, link),
    stage: link === chain.head ? 'log' : busy,
    liveBytes: areas.liveBytes,
    deadBytes: Math.max(0, totalBytes - freeBytes - areas.liveBytes),
    freeBytes,
    indexBytes: areas.indexBytes,
  };
}

function spareStatus({ spare, checkpointer, lifecycle }: Engine): PoolStatus['spare'] {
  const { note, refreshes, writtenBytes } = spare;
  if (!note) return null;
  return {
    paths: spare.links.flatMap((link) => link.members.map(({ drive }) => drive.disk.path)),
    time: timeOf(note.wallMs),
    ageSeconds: Math.max(0, Math.round((lifecycle.clock.wallMs() - note.wallMs) / 1000)),
    current: !note.behind && checkpointer.backlogEntries === 0,
    refreshes,
    writtenBytes,
  };
}

function landingStatus({ chain, lander, burst, pins, store }: Engine): PoolStatus['landing'] {
  const { landing } = chain;
  if (!landing) return null;
  const now = chain.host.clock.wallMs();
  const sinceMs = Math.min(now, lander.safeWallMs);
  return {
    mirrored: landing.members.filter(({ state }) => state === 'current').length > 1,
    onlyBytes: landing.areas.dataBytes,
    since: timeOf(sinceMs),
    ageSeconds: Math.round((now - sinceMs) / 1000),
    cacheBytes: store.flash?.capacityBytes ?? 0,
    pinnedBytes: pins.bytes,
    movedBytes: burst.movedBytes,
    moves: lander.bursts,
  };
}

function parityStatus({ chain, protection }: Engine): PoolStatus['parity'] {
  if (chain.parityLinks.length === 0) return null;
  const best = protection.solver.holdings().at(0);
  const plainBytes = best?.map.total(({ copies }) => copies.bytes) ?? 0;
  const whenBuilt = !chain.lacksDataDisk ? 'complete' : chain.covers(() => false) ? 'standing in' : 'insufficient';
  return {
    state: !best ? 'void' : best.isComplete ? whenBuilt : 'building',
    protectedBytes: plainBytes + (best?.map.total(({ covered }) => covered.bytes) ?? 0),
    plainBytes,
    disks: chain.parityLinks.map((link) => {
      const disk = protection.of(link)?.disk;
      const state = !disk ? 'void' : !disk.isComplete ? 'building' : disk.isDoubted ? 'doubted' : 'complete';
      return { path: link.members.map(pathOf).join(), link: link.number, state };
    }),
  };
}

export function placementOf({ link, bytes, cachedBytes }: Portion): Placement {
  const absence = link.isLost ? 'lost' : link.isStoodIn ? 'parity' : null;
  return {
    link: link.number,
    paths: link.members.map(pathOf),
    bytes,
    ...(cachedBytes > 0 && { cachedBytes }),
    asleep: link.asleep,
    absence,
  };
}

function scrubStatus({ anchors, chain }: Engine): PoolStatus['scrub'] {
  const { checkedSinceMs, pass } = anchors.scrubProgress;
  const ageMs = Math.max(0, chain.host.clock.wallMs() - checkedSinceMs);
  const totalBytes = bytesToScrub(chain);
  return {
    ageSeconds: anchors.scrubNote ? Math.round(ageMs / 1000) : null,
    due: pass !== undefined || ageMs >= scrubDueMs,
    unfinished: pass
      ? { time: timeOf(pass.beganMs), checkedBytes: Math.min(totalBytes, pass.checkedBytes), totalBytes }
      : null,
  };
}

function lastScrubStatus(note: ScrubNote | undefined): PoolStatus['lastScrub'] {
  if (!note) return null;
  const { wallMs, ...counts } = note;
  return { time: timeOf(wallMs), ...counts };
}

export function statusOf(engine: Engine, job: JobStatus | null): PoolStatus {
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
    link.columns.flatMap(({ members, copies, absent }) =>
      Array.from({ length: Math.max(members.length, copies) }, (_, nth) =>
        diskStatus(engine, link, members.at(nth), absent.at(nth - members.length)),
      ),
    ),
  );
  const fatal = chain.failure?.problem ?? engine.lifecycle.damage;
  const problems = [...(fatal ? [fatal] : []), ...problemsOf(engine, job === null)];
  const snapshots = [...engine.snapshots.bySlot.values()];
  const { areas, geometry } = chain.head;
  const allLogs = chain.links.flatMap((link) => link.areas.logs);
  return {
    uuid: uuidText(chain.pool),
    label: nameText(chain.pool),
    health: fatal ? 'failed' : problems.length > 0 ? 'degraded' : 'healthy',
    readOnly: !chain.writable,
    problems: problems.map(({ message }) => message),
    problemDetails: problems,
    warnings: [...warningsOf(engine)].map((it) => withNameplate(chain, it)),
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
      activity:
        job?.activity ??
        (engine.lander.occasion
          ? 'moving to the hard disks'
          : sorter.target
            ? 'sorting'
            : cleaner.source
              ? 'cleaning'
              : 'idle'),
      cleanedBytes: cleaner.cleanedBytes,
      sortedBytes: sorter.sortedBytes,
      promotedBytes: engine.promoter.promotedBytes,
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
    spare: spareStatus(engine),
    landing: landingStatus(engine),
    damagedFiles: engine.damageList.lists.size,
    lastScrub: lastScrubStatus(engine.anchors.scrubNote),
    scrub: scrubStatus(engine),
    margin: chain.margin,
    encrypted: chain.isSealed,
    parity: parityStatus(engine),
    job,
    snapshots: {
      count: snapshots.filter(({ isDying }) => !isDying).length,
      heldBytes: sum(snapshots, (it) => it.heldBytes),
    },
    checkpoints: engine.checkpointer.count,
    acceptedBytes: engine.buffer.acceptedBytes,
  };
}
