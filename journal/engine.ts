// The parts of an open pool. Each reaches the others through here, and none does so while it is being made.
import type { Chain } from '../layout/pool/chain.js';
import { DozeError, messageOf } from '../layout/base/errors.js';
import type { Clock } from '../layout/base/host.js';
import { PowerManager } from '../layout/power/power-manager.js';
import { indexCacheBytesOf, Store } from '../layout/cache/cached-store.js';
import type { Anchor } from './format/anchor.js';
import { BlobReader } from './data/blob-reader.js';
import { Budget } from './space/budget.js';
import { Checkpointer } from './commit/checkpointer.js';
import { Cleaner } from './mover/cleaner.js';
import { CommittedIndex } from './index/committed-index.js';
import { Committer } from './commit/committer.js';
import { Cutter } from './data/cutter.js';
import { Discarder } from './mover/discarder.js';
import { Drainer } from './mover/drainer.js';
import type { Envelopes } from './format/envelope.js';
import { HeadKeeper } from './mover/head-rotation.js';
import { Housekeeper } from './mover/timers.js';
import { Latencies } from './base/latencies.js';
import { ListReader } from './data/list-reader.js';
import { LogKeeper } from './mover/log-reclaim.js';
import type { ListOwner } from './api/logical-disk.js';
import { Mover } from './mover/mover.js';
import { NodeCache } from './index/node-cache.js';
import type { JournalOptions } from './api/options.js';
import { Segments } from './space/allocator.js';
import { Sorter } from './mover/sorter.js';
import { Tree } from './index/tree.js';
import { Usage } from './space/usage.js';
import { Writeback } from './data/writeback.js';

const noOwner: ListOwner = { listChanged() {}, listClean() {}, deleting: () => undefined };

export class Engine {
  owner = noOwner;
  epoch: number;
  nextId: number;
  closing = false;
  /** Why the pool was mounted read-only against the wish of its user. */
  damage: string | undefined;

  readonly clock: Clock;
  readonly store: Store;
  readonly index: CommittedIndex;
  readonly usage: Usage;
  readonly budget: Budget;
  readonly segments: Segments;
  readonly committer: Committer;
  readonly checkpointer: Checkpointer;
  readonly writeback: Writeback;
  readonly cutter: Cutter;
  readonly blobs: BlobReader;
  readonly reader: ListReader;
  readonly mover: Mover;
  readonly logs: LogKeeper;
  readonly drainer: Drainer;
  readonly head: HeadKeeper;
  readonly cleaner: Cleaner;
  readonly sorter: Sorter;
  readonly discarder: Discarder;
  readonly housekeeper: Housekeeper;
  readonly power: PowerManager;
  readonly syncLatencies = new Latencies();

  private readonly underWay = new Set<Promise<unknown>>();

  constructor(
    readonly chain: Chain,
    readonly envelopes: Envelopes,
    readonly options: JournalOptions,
    anchor: Anchor,
  ) {
    ({ epoch: this.epoch, nextId: this.nextId } = anchor);
    this.clock = chain.host.clock;
    this.store = new Store(chain, options);
    const nodes = new NodeCache(
      chain,
      Math.min(indexCacheBytesOf(options.cacheBytes), chain.host.heapBytes ?? Infinity),
    );
    this.index = new CommittedIndex(new Tree(nodes, anchor.root));
    this.usage = new Usage(chain);
    this.budget = new Budget(this);
    this.segments = new Segments(this);
    this.committer = new Committer(this);
    this.checkpointer = new Checkpointer(this, anchor);
    this.writeback = new Writeback(this);
    this.cutter = new Cutter(this);
    this.blobs = new BlobReader(this);
    this.reader = new ListReader(this);
    this.mover = new Mover(this);
    this.logs = new LogKeeper(this);
    this.drainer = new Drainer(this);
    this.head = new HeadKeeper(this);
    this.cleaner = new Cleaner(this);
    this.sorter = new Sorter(this);
    this.discarder = new Discarder(this);
    this.housekeeper = new Housekeeper(this);
    this.power = new PowerManager(chain, options, (link) => this.head.maySleep(link));
    chain.onFailure = (failure) => {
      this.writeback.abort(failure);
      this.checkpointer.abort(failure);
      this.committer.nudge();
    };
  }

  /** Background work should end. */
  get stopping(): boolean {
    return this.closing || !this.chain.writable;
  }

  throwIfStopping(): void {
    this.budget.requireWritable();
    if (this.closing) throw new DozeError('ECANCELED', 'The pool is being unmounted');
  }

  /** There is something new to make durable. */
  changed(byCaller: boolean): void {
    this.checkpointer.pokeIfDue();
    this.housekeeper.noteChange(byCaller);
  }

  /** Turns the pool read-only, and returns the error that says why. */
  fail(cause: unknown): DozeError {
    const detail = cause instanceof DozeError || !(cause instanceof Error) ? messageOf(cause) : cause.stack;
    const failure = this.chain.failure ?? new DozeError('EIO', `The pool is read-only after an error: ${detail}`);
    this.chain.fail(failure);
    return failure;
  }

  /** The disks stay open until this work has ended. */
  track<T>(work: Promise<T>): Promise<T> {
    const forget = (): void => void this.underWay.delete(work);
    this.underWay.add(work);
    work.then(forget, forget);
    return work;
  }

  async quiet(): Promise<void> {
    while (this.underWay.size > 0) await Promise.allSettled([...this.underWay]);
  }
}
