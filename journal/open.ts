// Opens a pool. This is all the recovery there is: find the anchor, replay the logs, and anchor a new epoch.
// Nothing is written until the disks have been accepted.
import { Assembly } from '../layout/pool/assemble.js';
import type { Disk } from '../layout/disk/disk.js';
import { succeeds } from '../layout/disk/drive.js';
import { DozeError } from '../layout/base/errors.js';
import type { Host } from '../layout/base/host.js';
import { findAnchor, writeAnchor, type Anchor, type AnchorSearch } from './format/anchor.js';
import { Engine } from './engine.js';
import { Envelopes } from './format/envelope.js';
import { IndexRepair } from './recovery/index-repair.js';
import { Journal } from './journal.js';
import { journalDefaults, type JournalOptions } from './api/options.js';
import type { Sequence } from './format/record.js';
import { replayLogs } from './recovery/replay.js';

/**
 * Each mount leaps past the numbers that an anchor it cannot see may have taken. The leap is random, so that two
 * copies of a pool which are used apart do not pass for each other.
 */
const minGenerationLeap = 2 ** 20;
const generationLeaps = 2 ** 26;

/** The journal closes the disks when it is closed. If this throws, they stay open. */
export async function openJournal(disks: Disk[], given: Partial<JournalOptions>, host: Host): Promise<Journal> {
  const chosen = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  return new Journal(await openEngine(disks, { ...journalDefaults, ...chosen }, host), reopenForWriting);
}

async function reopenForWriting({ chain, options }: Engine): Promise<Engine> {
  const members = chain.members.filter(({ state }) => state !== 'failed');
  const degraded = options.degraded || members.length < chain.members.length;
  const disks = members.map(({ drive }) => drive.disk);
  for (const disk of disks) await disk.allowWrites?.();
  const engine = await openEngine(disks, { ...options, degraded, readOnly: false, acceptLoss: false }, chain.host);
  if (engine.damage) throw new DozeError('EIO', engine.damage);
  for (const { state, drive } of chain.members) if (state === 'failed') await succeeds(drive.watched.close());
  return engine;
}

async function openEngine(disks: Disk[], options: JournalOptions, host: Host): Promise<Engine> {
  const assembly = await Assembly.of(disks, options, host);
  const { chain } = assembly;
  const envelopes = new Envelopes(chain.pool.key);
  const found = await findAnchor(assembly.candidates, envelopes);
  assembly.adopt(found.anchor);

  const engine = new Engine(chain, envelopes, options, found.anchor);
  if (chain.writable) await assembly.updateHeadRosters();
  const repair = new IndexRepair(engine);
  await restore(engine, found.anchor, repair);
  if (chain.writable) await beginEpoch(engine, assembly, found);
  await repair.finish();
  await Promise.allSettled(assembly.unused.map((drive) => drive.watched.close()));
  return engine;
}

async function restore(engine: Engine, anchor: Anchor, repair: IndexRepair): Promise<void> {
  const { chain, usage, index, committer, options } = engine;
  await engine.checkpointer.table.load(anchor.indexSegments);
  await repair.survey();
  await usage.load(index);
  await repair.findLogCursors(anchor);
  engine.segments.resume();
  committer.sequence = anchor.sequence;
  committer.lastMac = anchor.lastMac;

  const lost = anchor.clean ? 0 : await replayLogs(engine, anchor);
  if (lost > 0) {
    const what = `A commit record on ${chain.head.name} is damaged, and the changes in it and after it cannot be recovered`;
    if (!options.acceptLoss) {
      engine.damage = `${what}; the pool is read-only. Check the disk and mount again, or give those changes up with -o accept_loss`;
      chain.readOnly = true;
    }
    chain.host.warn(engine.damage ?? `${what}; going on without them`);
  }
  await engine.cutter.load();
}

/** Anchors the new epoch, stamps every disk with it while all are awake, and anchors those stamps. */
async function beginEpoch(engine: Engine, assembly: Assembly, found: AnchorSearch): Promise<void> {
  const { chain, envelopes, committer } = engine;
  // What was read may so far be only in a drive's cache.
  for (const { drive } of chain.head.members) drive.unflushed = true;
  await chain.head.flush('caller');
  const leap = minGenerationLeap + (chain.host.randomBytes(4).readUInt32LE() % generationLeaps);
  const first: Anchor = {
    ...found.anchor,
    generation: Math.max(found.anchor.generation, assembly.highestStamp) + leap,
    epoch: ++engine.epoch,
    epochStart: (committer.sequence + 1) as Sequence,
    clean: false,
    ...chain.seating,
  };
  await writeAnchor(first, chain.head, 1 - found.end, chain, envelopes);
  for (const link of chain.links.filter(({ serial }) => found.formerHeads.some((it) => it.serial === serial))) {
    await writeAnchor(first, link, 0, chain, envelopes);
  }
  chain.firstGeneration = first.generation;
  await assembly.stampAll();
  const second = { ...first, generation: first.generation + 1, ...chain.seating };
  await writeAnchor(second, chain.head, 0, chain, envelopes);
  engine.checkpointer.anchor = second;
}
