// Works on snapshots, volumes, quotas and streams while the clients work, and keeps the model in step at each of their ARUs.
// Whatever needs a volume to itself is done while the clients pause.

import assert from 'node:assert/strict';
import * as tree from './tree.js';
import type { Node } from './tree.js';
import { send } from '../../fs/transfer/sender.js';
import { abortTransfer, receive, tokenAt } from '../../fs/transfer/receiver.js';
import { isVolumeRoot, rootOf, inoIn, localOf, pastIno } from '../../fs/base/inos.js';
import { S_IFDIR, isDirectory, isRegular } from '../../fs/base/modes.js';
import { oDurXattr, Ino } from '../../fs/base/types.js';
import { quotaKinds } from '../../fs/records/quota.js';
import { Volumes } from '../../fs/volumes/volumes.js';
import { rootId, volumeOf } from '../../journal/api/keys.js';
import { Snapshot } from '../../journal/api/past.js';
import { Random } from '../support/random.js';
import { SimulatedPool, root, MiB } from '../support/simulated-pool.js';
import { collect, inputOf } from '../support/streams.js';
import { readWhole } from './inspection.js';
import { Found, Model } from './model.js';
import { Observer } from './observer.js';
import { Album, noteTaken, snapshotsOf, checkSnapshot } from './past.js';
import { Tally } from './tally.js';

const mostSnapshots = 5;
const mostVolumes = 4;

export class Historian {
  /** A snapshot that has been read in full, for the clients to clone from. */
  source: { snapshot: Snapshot; found: Found } | undefined;
  closeFiles = () => {};
  private isActing = false;
  private acknowledgeTaken = () => {};
  private paused: Promise<void> | undefined;
  private readonly underWay = new Set<Promise<unknown>>();
  /** What the next ARU of each kind means. */
  private onAdded: ((volume: number) => Node[]) | undefined;
  private onFrozen: (() => Node[]) | undefined;
  private onTaken: ((snapshot: Snapshot) => Node[]) | undefined;
  private readonly volumes: Volumes;

  constructor(
    private readonly pool: SimulatedPool,
    private readonly model: Model,
    private readonly album: Album,
    private readonly observer: Observer,
    private readonly tally: Tally,
    private readonly random: Random,
  ) {
    this.volumes = pool.files.volumes;
    const { snapshots, shop } = this.volumes;
    const [add, take, drop, update] = [
      this.volumes.add.bind(this.volumes),
      snapshots.take.bind(snapshots),
      snapshots.drop.bind(snapshots),
      shop.table.update.bind(shop.table),
    ];
    this.volumes.add = (aru) => {
      const volume = add(aru);
      aru.onEnd(() => this.onAdded && model.endAru(() => this.onAdded(volume)));
      return volume;
    };
    snapshots.take = (transaction, ...rest) => {
      const snapshot = take(transaction, ...rest);
      transaction.aru.onEnd(() => {
        model.endAru(() => this.onTaken?.(snapshot) ?? [], [[snapshot.id, snapshot.name]]);
        noteTaken(album, model, snapshot);
        this.acknowledgeTaken = model.promise([]);
      });
      return snapshot;
    };
    snapshots.drop = (aru, snapshot) => {
      drop(aru, snapshot);
      aru.onEnd(() => model.endAru(() => [], [[snapshot.id, undefined]]));
    };
    shop.table.update = (aru, volume, change) => {
      update(aru, volume, change);
      if (change.frozenAt === undefined || !this.onFrozen) return;
      const later = shop.past.snapshotsOf(volume).filter(({ id }) => id > change.frozenAt);
      aru.onEnd(() =>
        model.endAru(
          this.onFrozen,
          later.map(({ id }) => [id, undefined]),
        ),
      );
    };
  }

  /** Runs one operation of a client. */
  async admit(operation: () => Promise<void> | void): Promise<void> {
    while (this.paused) await this.paused;
    const running = Promise.resolve(operation());
    this.underWay.add(running);
    await running.finally(() => this.underWay.delete(running));
  }

  /** A client's turn to do something of the kind. The others go on meanwhile. */
  async act(): Promise<void> {
    if (this.isActing) return;
    this.isActing = true;
    const { random } = this;
    const alongside = { take: 8, drop: 3, read: 3, makeVolume: 2, limit: 1, schedule: 1 };
    const alone = { rollBack: 2, transfer: 4, deleteVolume: 1 };
    const task = random.pick(
      Object.entries({ ...alongside, ...alone }).flatMap(([name, weight]) => Array(weight).fill(name)),
    );
    let resume = () => {};
    try {
      if (task in alone) {
        this.paused = new Promise((done) => (resume = done));
        await Promise.allSettled(this.underWay);
        this.closeFiles();
      }
      if (await this.observer.tolerate(() => this.observer.unlessFull(() => this[task]())))
        this.tally.note('history', task);
    } finally {
      this.paused = this.onAdded = this.onFrozen = this.onTaken = undefined;
      this.isActing = false;
      resume();
    }
  }

  private pickVolume(): number {
    return this.random.pick([...this.model.nodes.keys()].filter(isVolumeRoot).map(volumeOf));
  }

  private nodesIn(volume: number): Node[] {
    return [...this.model.nodes.values()].filter(({ ino }) => volumeOf(ino) === volume);
  }

  /** All that has been written so far will be in the next snapshot. */
  private willPush(): void {
    const earlier = this.model.unsettled();
    this.onTaken = () => {
      for (const event of earlier) event.requiredFrom = Math.min(event.requiredFrom, this.model.arus + 1);
      return [];
    };
  }

  private async take(): Promise<boolean> {
    if (snapshotsOf(this.pool).length >= mostSnapshots) await this.drop();
    this.willPush();
    await this.volumes.snapshots.create(
      this.pickVolume(),
      this.random.chance(0.3) ? undefined : `s${this.random.word()}`,
    );
    this.acknowledgeTaken();
    return true;
  }

  private async schedule(): Promise<boolean> {
    if (snapshotsOf(this.pool).length >= mostSnapshots) return false;
    this.willPush();
    await this.volumes.schedule.set(this.pickVolume(), { minutely: this.random.between(1, 2) });
    return true;
  }

  private async drop(): Promise<boolean> {
    const snapshot = this.random.pick(snapshotsOf(this.pool));
    if (snapshot) await this.volumes.snapshots.delete(volumeOf(snapshot.id), [snapshot.name]).catch(mustNotLackRoom);
    return snapshot !== undefined;
  }

  private async read(snapshot = this.random.pick(snapshotsOf(this.pool))): Promise<Found | undefined> {
    const found =
      snapshot &&
      (await checkSnapshot(this.album, this.pool, snapshot, (ino, size) => readWhole(this.pool, ino, size)));
    if (!found) return undefined;
    this.source = { snapshot, found };
    // As the kernel would, so that no later snapshot gets its inode numbers.
    this.pool.files.retain(pastIno(snapshot.slot, rootId));
    return found;
  }

  private async makeVolume(): Promise<boolean> {
    const { random, model, pool } = this;
    if (pool.journal.past.volumes.length >= mostVolumes) return false;
    const [directory, name] = [this.pickDirectory(), `v${random.word()}`];
    this.onAdded = (volume) => {
      const node = tree.newNode(rootOf(volume), S_IFDIR | 0o755, root.uid);
      if (directory.xattrs.get(oDurXattr) === '1') node.xattrs.set(oDurXattr, '1');
      return tree.attach(directory, name, node);
    };
    const wasRemoved = (error) =>
      model.nodes.has(directory.ino) || !['ENOENT', 'ESTALE'].includes(error.code) ? Promise.reject(error) : false;
    return this.volumes.create(directory.ino, name, 0o755, root).then(() => true, wasRemoved);
  }

  private async limit(): Promise<boolean> {
    const subject = { volume: this.pickVolume(), kind: this.random.pick(quotaKinds), id: 0 };
    await this.volumes.limits.set(subject, this.random.chance(0.7) ? 2 ** 40 : this.random.size(8 * MiB));
    return true;
  }

  /** Volumes within the one that goes back are left to directed tests. */
  private async rollBack(snapshot = this.random.pick(snapshotsOf(this.pool))): Promise<boolean> {
    const found = snapshot && (await this.read(snapshot));
    const volume = snapshot && volumeOf(snapshot.id);
    if (!found || holdsVolume([...found.nodes.values(), ...this.nodesIn(volume)])) return false;
    this.onFrozen = () => this.replace(volume, found);
    // Reads that failed earlier leave their file on the list of damage until a scrub.
    const isKnownDamage = (error) =>
      error.code === 'EIO' &&
      error.message.includes('--accept-loss') &&
      this.pool.journal.engine.damageList.lists.size > 0;
    const isDone = await this.volumes.rewinder.rollBack(volume, snapshot.name, true).then(
      () => true,
      (error) => (isKnownDamage(error) ? false : mustNotLackRoom(error)),
    );
    this.onFrozen = undefined;
    if (!isDone) return false;
    this.model.promise([])();
    return true;
  }

  private async deleteVolume(): Promise<boolean> {
    const volume = this.pickVolume();
    if (volume === 0 || holdsVolume(this.nodesIn(volume))) return false;
    const [directory, name] = [...this.model.nodes.values()].flatMap((it) =>
      [...it.entries].filter(([, { ino }]) => ino === rootOf(volume)).map(([name]) => [it, name] as const),
    )[0];
    this.onFrozen = () => [
      ...tree.detach(directory, name),
      ...this.nodesIn(volume).map((node) => Object.assign(node, { nlink: 0 })),
    ];
    await this.volumes.delete(volume, true).catch(mustNotLackRoom);
    return true;
  }

  /** To another volume of the same pool, which may have to go back to a snapshot that both have. */
  private async transfer(): Promise<boolean> {
    const { random, volumes, pool } = this;
    const all = snapshotsOf(pool);
    const pairs = all.flatMap((base) =>
      all.flatMap((copy) => {
        const later = all.filter(({ id }) => volumeOf(id) === volumeOf(base.id) && id > base.id);
        return copy !== base && copy.uuid === base.uuid ? later.map((snapshot) => ({ snapshot, base, copy })) : [];
      }),
    );
    const { snapshot, base, copy } = random.pick(pairs) ?? { snapshot: random.pick(all) };
    if (!snapshot || (!base && pool.journal.past.volumes.length >= mostVolumes)) return false;
    if (copy && !(await this.rollBack(copy))) return false;
    const found = await this.read(snapshot);
    const [directory, name] = [this.pickDirectory(), `r${random.word()}`];
    const to = copy ? { volume: volumeOf(copy.id) } : { parent: directory.ino, name };
    this.onTaken = ({ id }) => {
      const nodes = this.replace(volumeOf(id), found);
      if (copy) return nodes;
      const top = nodes.find(({ ino }) => isVolumeRoot(ino));
      top.nlink -= 2;
      return [...nodes, ...tree.attach(directory, name, top)];
    };
    for (let token: string | undefined; ; token = random.chance(0.7) ? await tokenAt(volumes, to) : undefined) {
      const stream = await collect(send(volumes, volumeOf(snapshot.id), snapshot.name, { since: base?.name, token }));
      const isCut = random.chance(0.4);
      const input = inputOf(isCut ? stream.subarray(0, random.below(stream.length)) : stream);
      const error = await receive(volumes, to, input).then(
        () => undefined,
        (it) => it,
      );
      assert(!isCut || error, 'a stream that is cut short is refused');
      if (error && !(isCut && error.code === 'EBADMSG')) throw error;
      if (!error)
        return (
          this.tally.note('history', `${base ? 'incremental' : 'whole'} stream${token ? ', resumed' : ''}`),
          true
        );
      if (random.chance(0.3)) return (random.chance(0.5) && (await abortTransfer(volumes, to)), false);
    }
  }

  private pickDirectory(): Node {
    return this.random.pick([...this.model.nodes.values()].filter(({ mode }) => isDirectory(mode)));
  }

  /** Makes a volume of the model what `found` is, less the volumes in that. Returns the nodes that change. */
  private replace(volume: number, { nodes, data }: Found): Node[] {
    const { model } = this;
    const old = this.nodesIn(volume).filter(({ ino }) => !isVolumeRoot(ino));
    const fresh = new Map<Ino, Node>();
    for (const node of old) node.nlink = 0;
    for (const node of nodes.values()) {
      const ino = inoIn(volume, localOf(node.ino));
      // The directory above has the root.
      fresh.set(
        node.ino,
        Object.assign((isVolumeRoot(ino) && model.nodes.get(ino)) || {}, node, {
          ino,
          entries: new Map(),
          xattrs: new Map(node.xattrs),
        }),
      );
      if (!isRegular(node.mode)) continue;
      model.contentsOf(ino).edit({ kind: 'resize', size: 0 }, model.arus + 1);
      model.contentsOf(ino).edit({ kind: 'write', offset: 0, data: data.get(node.ino) }, model.arus + 1);
    }
    for (const { ino, entries } of nodes.values()) {
      for (const [name, child] of entries) {
        if (fresh.has(child.ino)) fresh.get(ino).entries.set(name, fresh.get(child.ino));
        else fresh.get(ino).nlink--;
      }
    }
    return [...old, ...fresh.values()];
  }
}

const holdsVolume = (nodes: Node[]): boolean =>
  nodes.some(({ entries }) => [...entries.values()].some(({ ino }) => isVolumeRoot(ino)));

/** Invariant 8. */
function mustNotLackRoom(error): never {
  assert.notEqual(error.code, 'ENOSPC', error.stack);
  throw error;
}
