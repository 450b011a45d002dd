// Wires the parts of an open pool together, from the bottom up. No part knows of this.
// Room and Admission are given functions, since what they need is made further down.
import type { DiskArray } from '../layout/array/disk-array.js';
import { DriveWatch } from '../layout/array/drive-watch.js';
import { indexCacheBytesOf, Store } from '../layout/cache/cached-store.js';
import { DiskJobs } from '../layout/jobs/disk-jobs.js';
import { Jobs } from '../layout/jobs/jobs.js';
import { PowerManager } from '../layout/power/power-manager.js';
import { CleanJob } from './admin/clean.js';
import { hasBadData } from './admin/damage-report.js';
import { Evacuator } from './admin/evacuator.js';
import { Inspector, Losses } from './admin/inspector.js';
import { LiveData } from './admin/live-walk.js';
import { checkMember, intactOn } from './admin/member-check.js';
import { Scrubber } from './admin/scrub.js';
import { Shutdown } from './admin/shutdown.js';
import type { JournalOptions } from './api/options.js';
import { Catalogues } from './catalogue/catalogues.js';
import { Entries } from './catalogue/entries.js';
import { Checkpointer } from './checkpoint/checkpointer.js';
import { IndexTable } from './checkpoint/index-table.js';
import { NodeWriter } from './checkpoint/node-writer.js';
import { TreeWriter } from './checkpoint/tree-writer.js';
import { Committer } from './commit/committer.js';
import { Latencies } from './commit/latencies.js';
import { Ledger } from './commit/ledger.js';
import { Position } from './commit/position.js';
import { Admission, type Settling } from './data/admission.js';
import { Arus } from './data/aru.js';
import { BlobReader } from './data/blob-reader.js';
import { BulkWriter } from './data/bulk-writer.js';
import { Client } from './data/client.js';
import { Cuts } from './data/cuts.js';
import { DamageList } from './data/damage-list.js';
import { ListArus } from './data/list-operations.js';
import { ListReader } from './data/list-reader.js';
import { ReadAhead } from './data/read-ahead.js';
import { SnapshotTable } from './data/snapshot-table.js';
import { WriteBuffer } from './data/write-buffer.js';
import { Writeback } from './data/writeback.js';
import type { Extent } from './format/extent.js';
import { History } from './history/history.js';
import { Reaper } from './history/reaper.js';
import { CommittedIndex } from './index/committed-index.js';
import { NodeCache } from './index/node-cache.js';
import { SpareMap } from './index/spare-map.js';
import { Tree } from './index/tree.js';
import { Burst } from './landing/burst.js';
import { Lander } from './landing/lander.js';
import { Pins } from './landing/pins.js';
import { Mover } from './mover/mover.js';
import { ReverseMap } from './mover/reverse-map.js';
import { StuckSegments } from './mover/stuck-segments.js';
import { Cleaner } from './policies/cleaner.js';
import { Drainer } from './policies/drainer.js';
import { GapSurvey } from './policies/gap-survey.js';
import { Gatherer } from './policies/gatherer.js';
import { HeadRotation } from './policies/head-rotation.js';
import { IdleSorter } from './policies/idle-sorter.js';
import { LargeFiles } from './policies/large-files.js';
import { LogReclaim } from './policies/log-reclaim.js';
import { Promoter } from './policies/promoter.js';
import { SegmentCleaner } from './policies/segment-cleaner.js';
import { SortQueue } from './policies/sort-queue.js';
import { Sorter } from './policies/sorter.js';
import { Allocator } from './space/allocator.js';
import { Budget } from './space/budget.js';
import { Gaps } from './space/gaps.js';
import { Headroom } from './space/headroom.js';
import { HeadChoice } from './space/head-choice.js';
import { LogTable } from './space/log-table.js';
import { Reuse } from './space/reuse.js';
import { Room, type Reclaimer } from './space/room.js';
import { Usage } from './space/usage.js';
import { SpareIndex } from './spare/spare-index.js';
import { Discarder } from './upkeep/discarder.js';
import { FlawMover } from './upkeep/flaw-mover.js';
import { Settler } from './upkeep/settler.js';
import { SleepRule } from './upkeep/sleep-rule.js';
import { SpareUpkeep } from './upkeep/spare-upkeep.js';
import { Timers } from './upkeep/timers.js';
import { Vacater } from './upkeep/vacater.js';

export type Engine = ReturnType<typeof wireEngine>;

export function wireEngine(array: DiskArray, options: JournalOptions) {
  const { chain, envelopes, lifecycle, protection, anchors } = array;
  const anchor = anchors.inForce;
  const store = new Store(chain, options);
  const buffer = new WriteBuffer(options.bufferBytes, chain.host);

  const spareMap = new SpareMap(chain);
  const nodes = new NodeCache(
    chain,
    spareMap,
    Math.min(indexCacheBytesOf(options.cacheBytes), chain.host.heapBytes ?? Infinity),
  );
  const index = new CommittedIndex(new Tree(nodes, anchor.root));

  const usage = new Usage(chain);
  const budget = new Budget(chain, index, usage, buffer, options);
  const room = new Room(budget, (): Reclaimer => cleaner);
  const heads = new HeadChoice(chain, budget);
  const logs = new LogTable(chain, usage, heads, options);
  const reuse = new Reuse(chain, usage, logs);
  const headroom = new Headroom(chain, budget, options);
  const allocator = new Allocator(store, room, heads, new Gaps(reuse, headroom));
  reuse.freed.listen(() => budget.noteFreed());
  for (const news of [reuse.released, reuse.gapGiven])
    news.listen((link, offset, bytes) => protection.noteDead(link, offset, bytes));

  const position = new Position(envelopes, anchor);

  const committer = new Committer(lifecycle, store, usage, logs, position);
  const table = new IndexTable(chain, index.tree, options);
  const trees = new TreeWriter(chain, index, budget, table, new NodeWriter(store, nodes, allocator, spareMap));
  const spare = new SpareIndex(store, nodes, spareMap, reuse, budget, options);
  const checkpointer = new Checkpointer(lifecycle, committer, index, trees, reuse, anchors, spare, options);

  const client = new Client();
  // Recovery deals with those that it meets itself.
  nodes.lost.listen(() => client.hasArrived && chain.debts.incur({ kind: 'scrub' }));
  const snapshots = new SnapshotTable(position);
  const admission = new Admission(lifecycle, room, committer, checkpointer, snapshots, (): Settling => settler);
  const arus = new Arus(lifecycle, new Ledger(index, usage, committer), admission, client, snapshots);
  const cuts = new Cuts(lifecycle, arus);
  const reaper = new Reaper(arus);
  const bulk = new BulkWriter(lifecycle, allocator, buffer, committer);
  const writeback = new Writeback(buffer, arus, cuts, bulk, committer, options);
  const blobs = new BlobReader(store, committer);
  const reader = new ListReader(lifecycle, index, buffer, cuts, blobs, new ReadAhead(lifecycle, index, store));

  const damageList = new DamageList(lifecycle, arus);
  blobs.isDamaged = (list) => damageList.lists.has(list);
  usage.removed.listen((extent) => damageList.noteGone(extent));

  const reverseMap = new ReverseMap(lifecycle, store, index);
  const mover = new Mover(arus, blobs, reverseMap, allocator, room);
  const stuck = new StuckSegments(lifecycle, mover, options);
  const segmentCleaner = new SegmentCleaner(chain, budget, allocator, mover, stuck, options);
  const gapSurvey = new GapSurvey(mover, allocator, headroom, segmentCleaner, checkpointer, anchors, usage, options);
  const cleaner = new Cleaner(lifecycle, budget, allocator, checkpointer, segmentCleaner, buffer, headroom, gapSurvey);
  const drainer = new Drainer(lifecycle, budget, allocator, mover, committer);
  const logReclaim = new LogReclaim(lifecycle, logs, allocator, drainer, committer, checkpointer);
  protection.crowded.listen(() => logReclaim.noteCrowdedParity());
  const jobs = new Jobs(lifecycle);
  const sortQueue = new SortQueue(lifecycle, arus);
  const gatherer = new Gatherer(mover, allocator, buffer, options);
  reader.missed.listen((extent) => gatherer.noteMiss(extent));
  const sorter = new Sorter(lifecycle, sortQueue, allocator, mover, gatherer, options);
  const idleSorter = new IdleSorter(lifecycle, sortQueue, sorter, mover, gatherer, heads, jobs, options);
  const promoter = new Promoter(lifecycle, index, allocator, mover, options);
  reader.missed.listen((extent) => promoter.noteMiss(extent));
  const rotation = new HeadRotation(lifecycle, room, allocator, checkpointer, sorter, options);
  const largeFiles = new LargeFiles(lifecycle, client, allocator, rotation);
  bulk.began.listen(({ data }) => largeFiles.noteBegun(data.list, data.bytes));
  jobs.ended.listen(() => rotation.noteJobEnded());

  const pins = new Pins(arus, store);
  usage.removed.listen((extent) => pins.noteRemoved(extent));
  const burst = new Burst(mover, allocator, bulk, committer, checkpointer, pins);
  reader.missed.listen((extent) => burst.noteMiss(extent));
  const lander = new Lander(lifecycle, burst, allocator, budget, spare, pins, options);
  lander.emptied.listen(() => cleaner.noteFilled());
  checkpointer.anchored.listen(() => {
    const { flash } = store;
    store.reviewFlash();
    if (store.flash !== flash) pins.resume();
    lander.resume();
  });

  const catalogues = new Catalogues(array, store, arus, new Entries(arus, cuts), position, budget, reuse, checkpointer);
  usage.added.listen((extent) => catalogues.noteExtent(extent, true));
  usage.removed.listen((extent) => catalogues.noteExtent(extent, false));
  checkpointer.anchored.listen(() => catalogues.resume());

  const timers = new Timers(lifecycle, writeback, committer, checkpointer, drainer, logReclaim, options);
  const discarder = new Discarder(lifecycle, options);
  const settler = new Settler(client, cuts, writeback, committer, checkpointer, stuck, snapshots, reaper);
  const flawMover = new FlawMover(lifecycle, mover, allocator, settler, checkpointer);
  const sleepRule = new SleepRule(checkpointer, anchors, table, timers, rotation, allocator, catalogues);
  const spareUpkeep = new SpareUpkeep(
    lifecycle,
    spare,
    checkpointer,
    budget,
    new Vacater(chain, budget, segmentCleaner, checkpointer),
    options,
  );
  const noteUnreadable = async (extents: Extent[]): Promise<void> => {
    const { link } = chain.placeOf(extents[0].blob.address);
    if (link === chain.landing) lander.noteDamage(extents);
    // If the whole link is silent, its files need no entries.
    if (link.readsDirectly && link !== chain.head) await link.answers();
    await damageList.add(extents);
  };
  for (const news of [reader.unreadable, mover.unreadable])
    news.listen((extents) => chain.unawaited(lifecycle.track(noteUnreadable(extents))));
  usage.died.listen((extent) => stuck.noteDeath(extent));
  for (const news of [reuse.freed, timers.tidied]) news.listen(() => discarder.noteFreed());

  const live = new LiveData(lifecycle, index, committer, snapshots);
  const evacuator = new Evacuator(live, mover, allocator, rotation, cleaner, settler, damageList);
  const inspector = new Inspector(live, blobs, spare, damageList, flawMover);
  const diskJobs = new DiskJobs(
    array,
    {
      checkpoint: (renewsSpare) => (renewsSpare ? checkpointer.run({ spare: 'now' }) : checkpointer.request()),
      rearrange: (change) => checkpointer.run({ isRearranged: true, change }),
      requireWhole: (job) => lander.requireWhole(job),
      settleHead: () => rotation.settle(),
      doubtCopiesOn: (link) => (spare.doubt(link), catalogues.doubt(link)),
      intactOn: (...what) => intactOn(live, ...what),
      verify: (includes, job) => inspector.verify(includes, job),
      reviewDamage: (job) => inspector.reviewDamage(job, new Losses()).then(() => damageList.lists.size > 0),
      evacuate: (...how) => evacuator.retreat(...how),
      forget: (link, firstArea) => usage.forget(link, firstArea),
      async readBack(post, left, step, job) {
        const { damaged, ...findings } = await checkMember(live, blobs, damageList, post, left, step, job);
        // An earlier try may have failed to read what this one has.
        if (damaged.size + findings.damagedNodes === 0 && post.member.seat.replaces !== 0)
          await inspector.reviewDamage(job, new Losses());
        return { ...findings, damaged: [...damaged] };
      },
    },
    jobs,
  );
  lander.endangered.listen(({ message }) => jobs.stopChanges(message));
  const scrubber = new Scrubber(live, inspector, settler, spare, catalogues, anchors, diskJobs);
  const parityJobs = diskJobs.parity;
  for (const news of [timers.tidied, reuse.freed]) news.listen(() => parityJobs.noteIdle());

  // prettier-ignore
  return {
    chain, envelopes, options, lifecycle, store, buffer, index, usage, logs, budget, allocator, position, anchors,
    committer, table, checkpointer, client, arus, cuts, writeback, blobs, reader, reverseMap, stuck, segmentCleaner,
    drainer, logReclaim, sorter, rotation, timers, reuse, spare, spareMap, spareUpkeep, damageList, live, jobs,
    array, protection, diskJobs, parityJobs, sortQueue, idleSorter, promoter, flawMover, scrubber, snapshots, reaper,
    lander, burst, pins, catalogues, gatherer, settler, gapSurvey,
    history: new History(arus, cuts, reader, reaper, (...what) => hasBadData(live, damageList, ...what)),
    listArus: new ListArus(arus, reader, writeback, cuts, committer, logReclaim),
    driveWatch: new DriveWatch(lifecycle, options),
    power: new PowerManager(chain, options, (link) => sleepRule.allows(link, chain)),
    cleanJob: new CleanJob(settler, lander, rotation, gatherer, drainer, cleaner, checkpointer, catalogues, discarder, diskJobs),
    shutdown: new Shutdown(array, timers, writeback, committer, checkpointer, catalogues, discarder),
    syncLatencies: new Latencies(),
  };
}
