// One program that uses the pool at random. Like the kernel, it holds a reference to each inode that it works on.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { pastIno } from '../../fs/base/inos.js';
import { isDirectory, isRegular, S_IFIFO, S_IFMT, S_IFREG } from '../../fs/base/modes.js';
import {
  FALLOC_FL_KEEP_SIZE,
  FALLOC_FL_PUNCH_HOLE,
  FALLOC_FL_ZERO_RANGE,
  O_DUR,
  oDurXattr,
  RENAME_EXCHANGE,
  RENAME_NOREPLACE,
  type Attributes,
  type Handle,
} from '../../fs/base/types.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { cloneSome } from '../../fs/ops/clone.js';
import { writeInTransaction } from '../../fs/ops/file-data.js';
import { makeNode } from '../../fs/ops/namespace.js';
import type { Inode } from '../../fs/records/inode.js';
import type { MaybePromise } from '../../journal/api/attempt.js';
import { volumeOf } from '../../journal/api/keys.js';
import { sleep } from '../../layout/base/host.js';
import { Random } from '../support/random.js';
import { KiB, MiB, root, type SimulatedPool } from '../support/simulated-pool.js';
import { Historian } from './historian.js';
import type { Model } from './model.js';
import type { Observer } from './observer.js';
import type { Profile, Scenario } from './scenario.js';
import { tracer } from './secrecy.js';
import * as tree from './tree.js';
import type { Node } from './tree.js';

/** All data is cut from this, at offsets that make each piece different. */
const noise = new Random(0).bytes(4 * MiB);
for (let at = 0; at < noise.length; at += tracer.everyBytes) noise.write(tracer.text, at);
/** Covers the commit interval, and a backlog of I/O with spin-ups. */
const unsyncedLimitMs = 120_000;

const usualWeights = {
  create: 8,
  mkdir: 3,
  special: 2,
  link: 2,
  remove: 5,
  rename: 6,
  chmod: 2,
  xattr: 3,
  write: 20,
  scatter: 1,
  stock: 0,
  riddle: 0,
  truncate: 4,
  allocate: 3,
  atomic: 2,
  read: 8,
  look: 4,
  seek: 1,
  fsync: 12,
  flush: 2,
  syncAll: 1,
  close: 4,
  pause: 3,
  rest: 0.4,
};
const historyWeights = { clone: 5, history: 9 };
type Action = keyof typeof usualWeights | keyof typeof historyWeights;

const profiles: Record<Profile, { weights?: Partial<typeof usualWeights>; writeBytes: number; names: number }> = {
  short: { writeBytes: 40 * KiB, names: 4 },
  mixed: { writeBytes: 300 * KiB, names: 6 },
  names: { weights: { create: 40, special: 10, xattr: 15, remove: 15, write: 5 }, writeBytes: 2 * KiB, names: 400 },
  bulk: { weights: { write: 50, create: 5 }, writeBytes: MiB, names: 5 },
  full: { weights: { write: 70, create: 10, remove: 3, truncate: 2 }, writeBytes: MiB, names: 12 },
  crowded: { weights: { write: 40, create: 30, special: 15, xattr: 20, scatter: 3 }, writeBytes: MiB, names: 400 },
  indexed: { weights: { stock: 15, riddle: 40, remove: 15 }, writeBytes: 8 * KiB, names: 100_000 },
};

export class Client {
  private readonly files: FileSystem;
  private readonly weights: [Action, number][];
  private readonly profile: (typeof profiles)[Profile];
  /** Stays open across operations, so that it can lose its name meanwhile. */
  private current: { node: Node; handle: Handle } | undefined;
  private held: Node[] = [];

  constructor(
    private readonly pool: SimulatedPool,
    private readonly model: Model,
    private readonly observer: Observer,
    private readonly scenario: Scenario,
    private readonly random: Random,
    private readonly historian?: Historian,
  ) {
    this.files = pool.files;
    this.profile = profiles[scenario.profile];
    const weights = Object.entries({ ...usualWeights, ...this.profile.weights, ...(historian && historyWeights) }) as [
      Action,
      number,
    ][];
    // Each client leans its own way, so that some never sync and some do little else.
    this.weights = weights.map(([action, weight]) => [action, weight * random.pick([0.1, 1, 1, 1, 2])]);
  }

  async run(operations: number): Promise<void> {
    const total = this.weights.reduce((sum, [, weight]) => sum + weight, 0);
    if (this.scenario.profile === 'indexed')
      await (this.historian ? this.historian.admit(() => this.stock()) : this.stock());
    for (let done = 0; done < operations; done++) {
      let point = this.random.fraction() * total;
      const [action] = this.weights.find(([, weight]) => (point -= weight) < 0) ?? this.weights[0];
      if (action === 'history') await this.historian.act();
      else await (this.historian ? this.historian.admit(() => this[action]()) : this[action]());
      for (const node of this.held.splice(0)) this.files.forget(node.ino, 1);
    }
  }

  private async create(): Promise<void> {
    const mode = this.random.below(0o1000);
    await this.make((parent, name) => this.files.mknod(parent.ino, name, S_IFREG | mode, 0, root));
  }

  private async mkdir(): Promise<void> {
    await this.make((parent, name) => this.files.mkdir(parent.ino, name, 0o755, root));
  }

  private async special(): Promise<void> {
    const target = 't'.repeat(this.random.size(4095));
    if (this.random.chance(0.3))
      await this.make((parent, name) => this.files.mknod(parent.ino, name, S_IFIFO, 0, root));
    else await this.make((parent, name) => this.files.symlink(parent.ino, name, target, root), target);
  }

  private async link(): Promise<void> {
    const [node, directory, name] = [this.pickNode(() => true)!, this.pickDirectory(), this.newName()];
    await this.observer.change(() => this.files.link(node.ino, directory.ino, name), {
      refusals: () => tree.refusalsToLink(node, directory, name),
      apply: () => tree.attach(directory, name, node),
    });
  }

  private async remove(): Promise<void> {
    const directory = this.pickDirectory();
    const name = this.oldName(directory);
    const asDirectory = isDirectory(directory.entries.get(name)?.mode ?? 0) !== this.random.chance(0.05);
    await this.observer.change(() => this.files[asDirectory ? 'rmdir' : 'unlink'](directory.ino, name), {
      refusals: () => tree.refusalsToRemove(directory, name, asDirectory),
      apply: () => tree.detach(directory, name),
    });
  }

  private async rename(): Promise<void> {
    const [from, to] = [this.pickDirectory(), this.pickDirectory()];
    const name = this.oldName(from);
    const newName = this.random.chance(0.4) ? this.oldName(to) : this.newName();
    const flags = this.random.pick([0, 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE]);
    const earlier = new Set(this.model.unsettled());
    await this.observer.change(() => this.files.rename(from.ino, name, to.ino, newName, flags), {
      refusals: () => tree.refusalsToRename(from, name, to, newName, flags),
      apply: (aru) => {
        const [moved, other] = [from.entries.get(name)!, to.entries.get(newName)];
        const pushed = moved === other ? [] : flags === RENAME_EXCHANGE ? [moved, other!] : [moved];
        for (const event of pushed.flatMap(({ ino }) => this.model.unsettled(ino))) {
          if (earlier.has(event)) event.requiredFrom = Math.min(event.requiredFrom, aru);
        }
        return tree.rename(from, name, to, newName, flags);
      },
    });
  }

  private async chmod(): Promise<void> {
    const node = this.pickNode(({ target }) => !target)!;
    const [mode, uid] = [this.random.below(0o1000), this.random.below(2 ** 32)];
    await this.observer.change(() => this.files.setattr(node.ino, { mode, uid }), {
      apply: () => [Object.assign(node, { mode: (node.mode & S_IFMT) | mode, uid })],
    });
  }

  private async xattr(): Promise<void> {
    const node = this.pickNode(({ mode }) => isRegular(mode) || isDirectory(mode))!;
    const name = this.random.pick(['user.a', 'user.b', 'trusted.c', oDurXattr]);
    if (this.random.chance(0.3)) {
      return this.observer.change(() => this.files.removexattr(node.ino, name), {
        refusals: () => (node.xattrs.has(name) ? [] : ['ENODATA']),
        apply: () => (node.xattrs.delete(name), [node]),
      });
    }
    const value = name === oDurXattr ? this.random.pick(['0', '1']) : this.data(10 * KiB).toString('latin1');
    await this.observer.change(() => this.files.setxattr(node.ino, name, value, 0), {
      apply: () => (node.xattrs.set(name, value), [node]),
    });
  }

  private async write(): Promise<void> {
    const { random, profile } = this;
    const isLarge = profile.writeBytes === MiB && random.chance(0.5);
    await this.writeOnce(isLarge ? this.data(MiB, MiB / 4) : this.data(profile.writeBytes));
    if (random.chance(0.25)) await this.fsync();
  }

  /** Leaves a file in many pieces. */
  private async scatter(): Promise<void> {
    for (let count = this.random.size(this.scenario.profile === 'short' ? 20 : 600); count > 0; count--) {
      await this.writeOnce(this.data(60), this.random.below(100 * KiB));
    }
  }

  /** Fills the pool with small files, each with about as much in the index as in its data. */
  private async stock(): Promise<void> {
    const { files, random } = this;
    const [dataBytes, xattrBytes] = [random.pick([8, 16, 32]) * KiB, random.pick([2, 6, 10]) * KiB];
    const leftBytes = random.size(512 * KiB);
    for (let stored = true; stored && this.pool.journal.space().freeBytes > leftBytes;) {
      const [directory, name] = [this.pickDirectory(), this.newName()];
      await this.make((parent) => files.mknod(parent.ino, name, S_IFREG, 0, root), '', directory, name);
      const node = directory.entries.get(name);
      if (!node || !isRegular(node.mode)) return;
      this.hold(node);
      const value = this.data(xattrBytes, xattrBytes / 2).toString('latin1');
      await this.observer.change(() => files.setxattr(node.ino, 'user.a', value, 0), {
        apply: () => (node.xattrs.set('user.a', value), [node]),
      });
      stored = await this.writeTo(node, 0, this.data(dataBytes, dataBytes));
    }
  }

  /** Overwrites a block in each of many files, which leaves a little dead space in every segment. */
  private async riddle(): Promise<void> {
    for (let count = this.random.size(150); count > 0; count--) {
      const node = this.pickNode(({ mode }) => isRegular(mode));
      if (!node) return;
      const blocks = this.model.contentsOf(node.ino).bytes.length / (4 * KiB);
      await this.writeTo(node, 4 * KiB * this.random.below(blocks), this.data(4 * KiB, 4 * KiB));
    }
  }

  private async truncate(): Promise<void> {
    const node = (await this.openFile())?.node;
    if (!node) return;
    const size = this.random.chance(0.3) ? 0 : this.offsetIn(node);
    await this.observer.change(() => this.files.setattr(node.ino, { size }), {
      apply: (aru) => (this.model.contentsOf(node.ino).edit({ kind: 'resize', size }, aru), []),
    });
  }

  private async allocate(): Promise<void> {
    const node = (await this.openFile())?.node;
    if (!node) return;
    const keep = FALLOC_FL_KEEP_SIZE;
    const mode = this.random.pick([
      0,
      keep,
      FALLOC_FL_PUNCH_HOLE | keep,
      FALLOC_FL_ZERO_RANGE,
      FALLOC_FL_ZERO_RANGE | keep,
    ]);
    const from = this.offsetIn(node);
    const to = from + this.random.size(this.profile.writeBytes);
    await this.observer.change(() => this.files.fallocate(node.ino, mode, from, to - from), {
      apply: (aru) => {
        const contents = this.model.contentsOf(node.ino);
        if (mode & ~keep) contents.edit({ kind: 'zero', from, to }, aru);
        if (!(mode & keep) && to > contents.bytes.length) contents.edit({ kind: 'extend', size: to }, aru);
        return [];
      },
    });
  }

  /** Creates one file with data and writes to another, in one ARU. */
  private async atomic(): Promise<void> {
    const other = (await this.openFile())?.node;
    if (!other) return;
    const [directory, name, offset] = [this.pickDirectory(), this.newName(), this.offsetIn(other)];
    const most = Math.min(this.profile.writeBytes, this.pool.journal.maxAruDataBytes / 2);
    const [first, second] = [this.data(most), this.data(most)];
    const call = () =>
      this.files.transact('grow', (change) => {
        const inode = makeNode(change, directory.ino, name, S_IFREG, 0, root);
        writeInTransaction(change, inode.ino, 0, first);
        writeInTransaction(change, other.ino, offset, second);
        return inode;
      });
    await this.observer.change(call, {
      refusals: () => [
        ...tree.refusalsToAdd(directory, name),
        // A disk with smaller logs may have been added meanwhile.
        ...(first.length + second.length > this.pool.journal.maxAruDataBytes ? ['EFBIG'] : []),
      ],
      apply: (aru, inode: Inode) => {
        this.model.contentsOf(inode.ino).edit({ kind: 'write', offset: 0, data: first }, aru);
        this.model.contentsOf(other.ino).edit({ kind: 'write', offset, data: second }, aru);
        return this.enter(directory, name, inode, '');
      },
    });
  }

  /** One step of a clone, from a live file or from a snapshot. */
  private async clone(): Promise<void> {
    const { random, files, model } = this;
    const file = await this.openFile();
    const { snapshot, found } = (random.chance(0.3) && this.historian.source) || {};
    const source = snapshot ? random.pick([...found.data.keys()]) : this.pickNode(({ mode }) => isRegular(mode))?.ino;
    if (!file || !source) return;
    const bytesNow = (): Buffer => found?.data.get(source) ?? model.contentsOf(source).bytes;
    const isWhole = random.chance(0.4);
    const [from, to] = isWhole ? [0, 0] : [random.below(bytesNow().length + 10), this.offsetIn(file.node)];
    const length = isWhole ? 4 * MiB : random.size(this.profile.writeBytes);
    const call = () =>
      files.transact('grow', (change) => {
        // Or the model could not tell which of its writes the clone has.
        if (!snapshot) change.pushAll(source);
        const ino = snapshot ? pastIno(snapshot.slot, source) : source;
        return cloneSome(change, ino, files.handles.get(file.handle), { from, to, length });
      });
    await this.observer.change(call, {
      refusals: () => {
        const wanted = Math.min(length, bytesNow().length - from);
        if (snapshot)
          return this.pool.journal.past
            .snapshotsOf(volumeOf(snapshot.id))
            .some(({ id, slot }) => id === snapshot.id && slot === snapshot.slot)
            ? []
            : ['ESTALE'];
        return source === file.node.ino && Math.abs(from - to) < wanted ? ['EINVAL'] : [];
      },
      apply: (aru, count: number) => {
        const data = Buffer.from(bytesNow().subarray(from, from + count));
        if (count > 0) model.contentsOf(file.node.ino).edit({ kind: 'write', offset: to, data }, aru);
        return [];
      },
    });
  }

  /** Each byte must be one that the file held at some moment of the read. */
  private async read(): Promise<void> {
    const node = this.random.chance(0.5) ? this.current?.node : this.pickNode(({ mode }) => isRegular(mode));
    if (!node) return;
    const contents = this.model.contentsOf(node.ino);
    const offset = this.random.chance(0.3) ? 0 : this.offsetIn(node);
    const into = Buffer.alloc(this.random.size(MiB), 'stale');
    const versions: Buffer[] = [];
    const note = () => void versions.push(Buffer.from(contents.bytes.subarray(offset, offset + into.length)));
    note();
    contents.watchers.add(note);
    const count = await this.observer.tolerate(() => this.files.read(node.ino, offset, into));
    contents.watchers.delete(note);
    if (count === undefined) return;
    const found = into.subarray(0, count);
    const what = `a read of ${count} bytes at ${offset} of file ${node.ino}`;
    assert(
      versions.some(({ length }) => length === count),
      `${what} has the wrong length`,
    );
    if (versions.some((version) => version.equals(found))) return;
    const wrong = found.findIndex((byte, at) => !versions.some((version) => (version[at] ?? 0) === byte));
    assert(wrong < 0, `${what} gives ${found[wrong]} for byte ${wrong}, not ${versions[0][wrong]}`);
  }

  /** What seek passes over as a hole must be zeros, unless the file changed meanwhile. */
  private async seek(): Promise<void> {
    const node = this.current?.node;
    if (!node) return;
    const contents = this.model.contentsOf(node.ino);
    const from = this.offsetIn(node);
    let changed = false;
    const note = () => void (changed = true);
    const find = (offset: number, what: 'data' | 'hole') =>
      this.files
        .seek(node.ino, offset, what)
        .catch((error) => (error.code === 'ENXIO' ? Infinity : Promise.reject(error)));
    contents.watchers.add(note);
    await this.observer.tolerate(async () => {
      const hole = await find(from, 'hole');
      const data = await find(hole, 'data');
      if (changed) return;
      assert.equal(hole === Infinity, from >= contents.bytes.length, 'every file ends in a hole');
      assert(hole >= from && (data > hole || hole === Infinity), 'a hole is not data');
      assert(!contents.bytes.subarray(hole, data).some(Boolean), `file ${node.ino} has data in ${hole}..${data}`);
    });
    contents.watchers.delete(note);
  }

  private async look(): Promise<void> {
    const directory = this.pickDirectory();
    const name = this.oldName(directory);
    await this.compare(
      () => this.files.lookup(directory.ino, name),
      (found) => {
        const node = directory.entries.get(name);
        assert.equal(found?.ino, node?.ino);
        if (!found || !node) return;
        assert.deepEqual([found.mode, found.uid, found.nlink], [node.mode, node.uid, node.nlink]);
        if (isRegular(node.mode)) assert.equal(found.size, this.model.contentsOf(node.ino).bytes.length);
      },
    );
    await this.compare(
      () => this.files.readdir(directory.ino, 2, 10_000),
      (entries) => {
        const expected = [...directory.entries].map(([name, { ino }]) => `${name}=${ino}`);
        assert.deepEqual(entries.map(({ name, ino }) => `${name}=${ino}`).sort(), expected.sort());
      },
    );
    await this.compare(
      () => this.files.getxattr(directory.ino, 'user.a'),
      (value) => {
        assert(value === directory.xattrs.get('user.a'), 'an xattr reads back');
      },
    );
  }

  private async fsync(): Promise<void> {
    const node = this.current?.node;
    if (node) await this.sync(this.model.promise(this.model.unsettled(node.ino)), () => this.files.fsync(node.ino));
  }

  private flush(): Promise<void> {
    return this.sync(this.model.promise([]), () => this.files.fsyncDirectory());
  }

  private syncAll(): Promise<void> {
    return this.sync(this.model.promise(this.model.unsettled()), () => this.files.syncAll());
  }

  close(): void {
    if (this.current) this.files.release(this.current.handle);
    this.current = undefined;
  }

  private pause(): Promise<void> {
    return sleep(this.pool.host.clock, this.random.size(8000));
  }

  /** Long enough for disks to sleep, and for everything to be committed unasked. */
  private async rest(): Promise<void> {
    const keep = this.model.promise(this.model.unsettled());
    await sleep(this.pool.host.clock, unsyncedLimitMs);
    if (!this.pool.journal.readOnly && !this.pool.disks.some((disk) => disk.hasHung)) keep();
  }

  private async sync(keep: () => void, call: () => MaybePromise<void>): Promise<void> {
    await this.observer.tolerate(async () => {
      await call();
      keep();
    });
  }

  /** Only an answer that needed no wait shows one known moment, so the first call warms the cache. */
  private async compare<T>(call: () => MaybePromise<T>, check: (result: T) => void): Promise<void> {
    await this.observer.tolerate(async () => {
      await call();
      const result = call();
      if (result instanceof Promise) await result;
      else check(result);
    });
  }

  private async make(
    call: (parent: Node, name: string) => MaybePromise<Attributes>,
    target = '',
    directory = this.pickDirectory(),
    name = this.newName(),
  ): Promise<void> {
    await this.observer.change(() => call(directory, name), {
      refusals: () => tree.refusalsToAdd(directory, name),
      apply: (_aru, attributes: Attributes) => this.enter(directory, name, attributes, target),
    });
  }

  private enter(directory: Node, name: string, { ino, mode }: Attributes | Inode, target: string): Node[] {
    assert(!this.model.nodes.has(ino), `inode ${ino} is given out once`);
    const node = tree.newNode(ino, mode, root.uid, target);
    const inherits = directory.xattrs.get(oDurXattr) === '1' && (isRegular(mode) || isDirectory(mode));
    if (inherits) node.xattrs.set(oDurXattr, '1');
    return tree.attach(directory, name, node);
  }

  private async openFile(): Promise<typeof this.current> {
    if (this.current && this.random.chance(0.75)) return this.current;
    this.close();
    if (!this.pickNode(({ mode }) => isRegular(mode))) await this.create();
    const node = this.pickNode(({ mode }) => isRegular(mode));
    const flags = constants.O_RDWR | (this.random.chance(0.15) ? O_DUR : 0);
    const handle = node && (await this.observer.tolerate(() => this.files.open(node.ino, flags)));
    return (this.current = node && handle && { node, handle });
  }

  private async writeOnce(data: Buffer, at?: number): Promise<void> {
    const file = at === undefined || !this.current ? await this.openFile() : this.current;
    if (!file) return;
    const { random, model } = this;
    const contents = model.contentsOf(file.node.ino);
    const isFilling = this.scenario.profile === 'full' || this.scenario.profile === 'crowded';
    const appends =
      random.chance(isFilling ? 0.8 : 0.4) && (isFilling || contents.bytes.length < 3 * this.profile.writeBytes);
    const where = at ?? (appends ? 'append' : this.offsetIn(file.node));
    await this.observer.write(
      data,
      () => this.files.write(file.handle, where, data, { fromMapping: random.chance(0.05) }),
      () => contents.write(where === 'append' ? contents.bytes.length : where, data, model.arus),
    );
  }

  /** False if it was refused. */
  private async writeTo(node: Node, offset: number, data: Buffer): Promise<boolean> {
    const { files, model, observer } = this;
    const handle = await observer.tolerate(() => files.open(node.ino, constants.O_RDWR));
    if (handle === undefined) return false;
    const accepted = () => model.contentsOf(node.ino).write(offset, data, model.arus);
    return observer.write(data, () => files.write(handle, offset, data), accepted).finally(() => files.release(handle));
  }

  private data(most: number, least = 0): Buffer {
    const length = least ? this.random.between(least, most) : this.random.size(most);
    const start = this.random.below(noise.length - length);
    return noise.subarray(start, start + length);
  }

  private offsetIn(node: Node): number {
    const offset = this.random.below(this.model.contentsOf(node.ino).bytes.length + 5000);
    return this.random.chance(0.3) ? offset - (offset % 4096) : offset;
  }

  private pickNode(wanted: (node: Node) => boolean): Node | undefined {
    const node: Node | undefined = this.random.pick([...this.model.nodes.values()].filter(wanted));
    if (node) this.hold(node);
    return node;
  }

  private hold(node: Node): void {
    this.files.retain(node.ino);
    this.held.push(node);
  }

  private pickDirectory(): Node {
    return this.pickNode(({ mode }) => isDirectory(mode))!;
  }

  private newName(): string {
    const number = this.random.below(this.profile.names);
    return `n${number}`.padEnd(number < 12 ? 0 : 100 + (number % 156), '\xfe');
  }

  private oldName(directory: Node): string {
    const name = this.random.pick([...directory.entries.keys()]) ?? this.newName();
    const node = directory.entries.get(name);
    if (node && this.random.chance(0.5)) this.pickNode((other) => other === node);
    return name;
  }
}
