// The logical disk of an open pool: the face that the engine shows to fs/.
import { DozeError } from '../layout/base/errors.js';
import type { Bytes } from '../layout/base/packing.js';
import { Refusal, remedy } from '../layout/base/problem.js';
import type { Disk } from '../layout/disk/disk.js';
import { inheritFaults } from '../layout/members/roster.js';
import { Administrator } from './administrator.js';
import type { MaybePromise } from './api/attempt.js';
import type { Id } from './api/keys.js';
import type { Aru, Buffered, Entry, HoleListener, ListOwner, Manner, Loss, Need, Space } from './api/logical-disk.js';
import type { DiskWithPast, Past } from './api/past.js';
import type { Engine } from './engine.js';
import { openLoss } from './recovery/loss.js';
import { maxAruDataBytesOf } from './space/log-policy.js';

/** Each opens the pool again, in a new engine. */
interface Reopening {
  forWriting(old: Engine): Promise<Engine>;
  /** In the place of the member that cannot be written. */
  withClone(old: Engine, clone: Disk): Promise<Engine>;
}

export class Journal implements DiskWithPast {
  admin: Administrator;
  /** Changes are refused from the moment that the pool begins to turn read-only. */
  private sealed = false;

  constructor(
    public engine: Engine,
    private readonly reopen: Reopening,
  ) {
    this.admin = new Administrator(engine, (clone) => this.goOnWith(clone));
  }

  get readOnly(): boolean {
    return this.sealed || !this.engine.chain.writable;
  }

  /** One call of this and the next at a time. */
  makeReadOnly(): Promise<void> {
    this.sealed = true;
    return this.admin.stopWriting();
  }

  /** Recovers as a writable mount would, in a new engine. The old one serves reads until then, or if that fails. */
  async makeWritable(): Promise<void> {
    const old = this.engine;
    if (old.chain.failure)
      throw new Refusal('pool-failed', [remedy.mount()], `${old.chain.failure.message}. A remount is not enough`);
    this.handOver(await this.reopen.forWriting(old));
    // What was found while nothing could be written.
    if (old.chain.debts.has('scrub')) await this.engine.checkpointer.request();
  }

  private async goOnWith(clone: Disk): Promise<Engine> {
    const old = this.engine;
    const next = await this.reopen.withClone(old, clone);
    const isClosing = old.lifecycle.closing;
    this.handOver(next);
    if (isClosing) await this.admin.close();
    return next;
  }

  private handOver(next: Engine): void {
    const { owner } = this.engine.client;
    next.damageList.inherit(this.engine.damageList);
    if (this.engine.chain.debts.has('scrub')) next.chain.debts.incur({ kind: 'scrub' });
    for (const member of next.chain.members) inheritFaults(member, this.engine.chain.members);
    this.engine = next;
    this.admin = this.admin.handOver(next);
    this.owner = owner;
    this.sealed = false;
  }

  get isAsleep(): boolean {
    return this.engine.chain.commitWouldWake;
  }

  get epoch(): number {
    return this.engine.position.epoch;
  }

  get maxAruDataBytes(): number {
    return maxAruDataBytesOf(this.engine.chain);
  }

  get owner(): ListOwner {
    return this.engine.client.owner;
  }

  set owner(owner: ListOwner) {
    this.engine.client.introduce(owner);
  }

  get(key: Bytes): Bytes | undefined {
    return this.engine.index.get(key);
  }

  scan(from: Bytes, to: Bytes, limit: number): Entry[] {
    return this.engine.index.scan(from, to, limit);
  }

  read(list: Id, offset: number, into: Buffer, onHole?: HoleListener): MaybePromise<void> {
    return this.engine.reader.read(list, offset, into, onHole);
  }

  readIfCached(list: Id, offset: number, into: Buffer, onHole?: HoleListener): boolean {
    return this.engine.reader.readIfCached(list, offset, into, onHole);
  }

  allocateId(volume = 0): Id {
    return this.engine.snapshots.allocateId(volume);
  }

  get past(): Past {
    return this.engine.history;
  }

  pushAll(): Promise<void> {
    return this.engine.writeback.storeAll();
  }

  begin(need: Need, manner?: Manner): Aru {
    this.refuseIfSealed();
    return this.engine.listArus.begin(need, manner);
  }

  flush(): MaybePromise<void> {
    return this.timed(() => this.acknowledge());
  }

  write(list: Id, offset: number, data: Buffer, oDur: boolean, need: Need): void {
    this.refuseIfSealed();
    this.engine.writeback.write(list, offset, data, oDur, need);
  }

  buffered(list: Id): Buffered | undefined {
    const buffered = this.engine.buffer.lists.get(list);
    return buffered?.bytes ? buffered : undefined;
  }

  push(list: Id): MaybePromise<void> {
    return this.engine.writeback.store(list, 'push');
  }

  sync(list: Id): MaybePromise<void> {
    return this.timed(() => {
      const storing = this.engine.writeback.store(list, 'sync');
      return storing ? storing.then(() => this.acknowledge()) : this.acknowledge();
    });
  }

  async syncAll(): Promise<void> {
    await this.engine.writeback.storeAll();
    await this.acknowledge();
  }

  seek(list: Id, from: number, what: 'data' | 'hole'): MaybePromise<number> {
    return this.engine.reader.seek(list, from, what);
  }

  freeing(volume: number): Promise<void> | undefined {
    return this.engine.cuts.inVolume(volume);
  }

  notePinning(list: Id): void {
    this.engine.pins.note(list);
  }

  randomBytes(count: number): Buffer {
    return this.engine.chain.host.randomBytes(count);
  }

  space(): Space {
    return this.engine.budget.space();
  }

  get rootBytes(): number {
    return this.engine.budget.rootBytes;
  }

  loss(): Promise<Loss | undefined> {
    return openLoss(this.engine.arus, this.engine.cuts, this.engine.committer);
  }

  private refuseIfSealed(): void {
    if (this.sealed) throw new DozeError('EROFS', 'The pool is mounted read-only');
  }

  /** Settles once all that has ended is durable, and no choice of disks at the next mount can hide it. */
  private acknowledge(): MaybePromise<void> {
    const { committer, array } = this.engine;
    return committer.flush()?.then(() => array.durable()) ?? array.durable();
  }

  private timed(sync: () => MaybePromise<void>): MaybePromise<void> {
    const {
      lifecycle: { clock },
      syncLatencies,
    } = this.engine;
    const beganMs = clock.now();
    const note = (): void => syncLatencies.add(clock.now() - beganMs);
    const syncing = sync();
    return syncing ? syncing.then(note) : note();
  }
}
