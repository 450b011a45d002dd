// Opens a pool. This is all the recovery there is: find the anchor, replay the logs, and anchor a new epoch.
import { Assembly } from '../layout/array/assemble.js';
import { openArray } from '../layout/array/disk-array.js';
import type { StartingPoint } from '../layout/array/starting-point.js';
import { DozeError } from '../layout/base/errors.js';
import type { Host } from '../layout/base/host.js';
import { problem, Refusal, remedy, unwritable } from '../layout/base/problem.js';
import type { Disk } from '../layout/disk/disk.js';
import { succeeds } from '../layout/disk/drive.js';
import { hasFailed } from '../layout/members/state.js';
import { journalDefaults, type JournalOptions } from './api/options.js';
import { wireEngine, type Engine } from './engine.js';
import { mendHistory, noteBlindness } from './history/mending.js';
import { Steps } from './history/steps.js';
import { Journal } from './journal.js';
import { IndexRepair } from './recovery/index-repair.js';
import { recordedLoss } from './recovery/loss.js';
import { Replay } from './recovery/replay.js';

/** The journal closes the disks when it is closed. If this throws, they stay open. */
export async function openJournal(disks: Disk[], given: Partial<JournalOptions>, host: Host): Promise<Journal> {
  const chosen = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  const engine = await openEngine(disks, { ...journalDefaults, ...chosen }, host);
  return new Journal(engine, { forWriting: reopenForWriting, withClone: reopenWithClone });
}

/** It does what the mount that fell back to reading was asked to do. */
function reopenWithClone({ chain, options }: Engine, clone: Disk): Promise<Engine> {
  const disks = chain.members.map((member) => (member === chain.unwritable ? clone : member.drive.disk));
  return openEngine(disks, { ...options, readOnly: false, key: chain.cipher }, chain.host);
}

async function reopenForWriting({ chain, options }: Engine): Promise<Engine> {
  const members = chain.members.filter((member) => !hasFailed(member));
  const degraded = options.degraded || members.length < chain.members.length;
  const disks = members.map(({ drive }) => drive.disk);
  for (const disk of disks) await disk.allowWrites?.();
  const writable = { ...options, degraded, readOnly: false, acceptLoss: false, key: chain.cipher };
  const engine = await recover(await Assembly.of(disks, writable, chain.host), writable);
  const { damage } = engine.lifecycle;
  if (damage) throw new Refusal(damage.code, damage.remedies, damage.message);
  for (const { drive } of chain.members.filter(hasFailed)) await drive.letGo();
  return engine;
}

/** A disk that is needed and cannot be written leaves a degraded pool read-only, so that it can be replaced (invariant 12). */
async function openEngine(disks: Disk[], options: JournalOptions, host: Host): Promise<Engine> {
  const assembly = await Assembly.of(disks, options, host);
  try {
    return await recover(assembly, options);
  } catch (error) {
    const disk = assembly.chain.unwritable?.drive.disk;
    if (!disk || !(error instanceof DozeError)) throw error;
    if (!options.degraded) {
      const what = `The pool needs ${disk.path}, and writing to it failed. Check the disk and mount again. If it stays so, mount with -o degraded and run dozefs disk replace MOUNTPOINT ${disk.path} NEW`;
      throw new Refusal('disk-unwritable', [remedy.mount('degraded')], what);
    }
    const engine = await openEngine(disks, { ...options, readOnly: true }, host);
    const { chain, lifecycle } = engine;
    chain.unwritable = chain.members.find(({ drive }) => drive.disk === disk);
    if (!chain.unwritable) throw error;
    lifecycle.stayReadOnly(unwritable(disk.path, ', so the pool is read-only'));
    return engine;
  }
}

async function recover(assembly: Assembly, options: JournalOptions): Promise<Engine> {
  const { array, start, beginEpoch } = await openArray(assembly, options);
  const engine = wireEngine(array, options);
  const { chain, lifecycle, index, table, usage, checkpointer, position, spare } = engine;
  if (start.anchor.clean) await engine.store.flash?.resume(start.anchor.generation);
  const repair = new IndexRepair(lifecycle, index, table, usage, checkpointer, options);
  await restore(engine, start, repair);
  // A repair that failed to write has told no caller.
  chain.throwIfFailed();
  if (chain.writable)
    await beginEpoch({ ...position.beginEpoch(), spare: spare.note }, () => [
      ...spare.hostsOf(spare.note),
      ...(start.anchor.clean ? [] : engine.catalogues.hosts),
    ]);
  await repair.finish(engine.allocator.opened);
  const scrubbed = engine.anchors.scrubNote;
  if (scrubbed && options.acceptLoss && chain.writable) engine.anchors.noteScrub({ ...scrubbed, damagedNodes: 0 });
  if (chain.writable && engine.history.isEnabled && (await recordedLoss(index)).length > 0)
    await mendHistory(new Steps(engine.arus));
  await succeeds(engine.damageList.review());
  await succeeds(engine.sortQueue.load());
  await Promise.all(assembly.unused.map((drive) => drive.letGo()));
  return engine;
}

async function restore(
  engine: Engine,
  { anchor, spareTable, loss }: StartingPoint,
  repair: IndexRepair,
): Promise<void> {
  const { chain, envelopes, usage, logs, index, allocator, options } = engine;
  if (anchor.spare && spareTable) engine.spare.load(anchor.spare, spareTable);
  await engine.table.load(anchor.indexSegments);
  await repair.survey();
  await usage.load(index, logs);
  await repair.findLogCursors(anchor, envelopes, logs);
  allocator.resume();

  const replay = new Replay(chain, index, usage, logs, engine.position, engine.blobs, engine.array);
  if (!anchor.clean && (await replay.run(anchor, envelopes, allocator.opened, options.acceptLoss)) > 0) {
    const what = `A commit record on ${chain.head.name} is damaged, and the changes in it and after it cannot be recovered`;
    if (options.acceptLoss) chain.host.warn(`${what}; going on without them`);
    else
      engine.lifecycle.stayReadOnly(
        problem(
          'records-damaged',
          [remedy.reconnect, remedy.mount('accept_loss')],
          `${what}; the pool is read-only. Check the disk and mount again, or give those changes up with -o accept_loss`,
        ),
      );
  }
  engine.reuse.holdForSpare(spareTable?.held ?? new Map(), engine.spare.note?.generation);
  engine.catalogues.load(anchor.catalogues ?? [], anchor.clean && !loss && !options.acceptLoss, replay.links);
  await engine.cuts.load();
  await engine.snapshots.load(index);
  noteBlindness(engine.snapshots, [...repair.lostKeys, ...(await recordedLoss(index))]);
  engine.flawMover.review();
}
