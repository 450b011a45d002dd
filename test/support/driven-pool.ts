// A simulated pool for directed tests. Each method runs the clock itself, unless it is called inside `run`.
import { constants } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Ino } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { dataAddressOf } from '../../journal/format/blob.js';
import { sleep } from '../../layout/base/host.js';
import { labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { Random } from './random.js';
import { SimulatedDisk } from './simulated-disk.js';
import { KiB, MiB, nextHost, root, SimulatedPool, type PoolPlan } from './simulated-pool.js';
import { auditSpace } from './space-audit.js';

const noise = new Random(7).bytes(12 * MiB);
const stepBytes = 256 * KiB;
const smallMemory = { cacheBytes: 4 * MiB, bufferBytes: 4 * MiB };

/** Different for each seed, and up to 8 MiB long. */
export const bytesOf = (seed: number, length: number) => noise.subarray((seed * 4099) % (4 * MiB)).subarray(0, length);
export const quietly = () => {};
export const callsOf = ({ counts }) => counts.reads + counts.writes + counts.flushes;

/** Returns a list that gets each call to the disk from now on. */
export function trace(disk) {
  const calls = [];
  for (const kind of ['read', 'write', 'flush']) {
    const perform = disk[kind].bind(disk);
    disk[kind] = (offset, buffer) => {
      calls.push({ kind, offset, bytes: buffer?.length ?? 0 });
      return perform(offset, buffer);
    };
  }
  return calls;
}

export async function inoAt(files, path: string) {
  let ino = rootId;
  for (const name of path === '.' ? [] : path.split('/')) ino &&= (await files.lookup(ino, name))?.ino;
  return ino;
}

export async function makeFolders(files, path: string) {
  let ino = rootId;
  for (const name of path.split('/'))
    ino = ((await files.lookup(ino, name)) ?? (await files.mkdir(ino, name, 0o700, root))).ino;
  return ino;
}

export class DrivenPool {
  /** What `put` has written, by name. */
  expected = new Map<string, Buffer>();
  private running = false;

  private constructor(readonly pool: SimulatedPool) {}

  static async create(plan: PoolPlan = {}) {
    return new DrivenPool(await SimulatedPool.create({ ...plan, options: { ...smallMemory, ...plan.options } }));
  }

  static async mount(host, disks, options = {}) {
    return new DrivenPool(await host.clock.run(SimulatedPool.mount(host, disks, { ...smallMemory, ...options })));
  }

  get host() {
    return this.pool.host;
  }

  get disks() {
    return this.pool.disks;
  }

  get files() {
    return this.pool.files;
  }

  get journal() {
    return this.pool.journal;
  }

  get engine() {
    return this.journal.engine;
  }

  get admin() {
    return this.journal.admin;
  }

  get status() {
    return this.admin.status();
  }

  /** The first disk of the head. */
  get headDisk() {
    return this.engine.chain.head.members[0].drive.disk as SimulatedDisk;
  }

  async run(work) {
    if (this.running) return work();
    this.running = true;
    try {
      return await this.pool.run(work);
    } finally {
      this.running = false;
    }
  }

  wait(ms: number) {
    return this.running ? sleep(this.host.clock, ms) : this.host.clock.advance(ms);
  }

  async timed(work) {
    const beganMs = this.host.clock.now();
    await this.run(work);
    return this.host.clock.now() - beganMs;
  }

  inoOf(path: string) {
    return this.run(() => inoAt(this.files, path));
  }

  /** The directory that a path is entered in, and its name there. */
  async entryOf(path: string): Promise<[Ino, string]> {
    return [await this.inoOf(dirname(path)), basename(path)];
  }

  /** Writes to a file, which is made if need be, and syncs it. */
  put(name: string, data: Buffer, { at = 0, flags = 0, sync = true } = {}) {
    const { files } = this;
    return this.run(async () => {
      const mode = constants.O_RDWR | flags;
      const known = await this.inoOf(name);
      const handle = known
        ? await files.open(known, mode)
        : (await files.create(...(await this.entryOf(name)), 0o644, mode, root)).handle;
      try {
        for (let done = 0; done < data.length;)
          done += await files.write(handle, at + done, data.subarray(done, done + stepBytes));
      } finally {
        files.release(handle);
      }
      if (sync) await files.fsync(await this.inoOf(name));
      const old = this.expected.get(name) ?? Buffer.alloc(0);
      const head = Buffer.concat([old], at);
      this.expected.set(name, old.length + at ? Buffer.concat([head, data, old.subarray(at + data.length)]) : data);
    });
  }

  /** Writes `count` files, named `prefix` and a number. */
  async putMany(prefix: string, count: number, bytes: number, how = {}) {
    for (let nth = 0; nth < count; nth++)
      await this.put(prefix + nth, bytesOf(this.host.random.below(1e6), bytes), how);
  }

  remove(name: string) {
    this.expected.delete(name);
    return this.run(async () => this.files.unlink(...(await this.entryOf(name))));
  }

  /** As `cp` does, to a new file. */
  clone(from: string, to: string) {
    const { files } = this;
    return this.run(async () => {
      const source = await this.inoOf(from);
      const { handle } = await files.create(...(await this.entryOf(to)), 0o644, constants.O_WRONLY, root);
      await files.copyRange(source, handle, { from: 0, to: 0, length: this.expected.get(from).length });
      files.release(handle);
      this.expected.set(to, this.expected.get(from));
    });
  }

  /** Of the root volume. Its files are expected from then on. */
  async takeSnapshot(name: string) {
    await this.run(() => this.files.volumes.snapshots.create(0, name));
    for (const [path, data] of [...this.expected])
      if (!path.startsWith('.snapshots/')) this.expected.set(`.snapshots/${name}/${path}`, data);
  }

  deleteSnapshot(name: string) {
    for (const path of this.expected.keys()) if (path.startsWith(`.snapshots/${name}/`)) this.expected.delete(path);
    return this.run(() => this.files.volumes.snapshots.delete(0, [name]));
  }

  /** Undefined if there is no such file. */
  get(name: string, from = 0, length = Infinity) {
    return this.run(async () => {
      const ino = await this.inoOf(name);
      if (!ino) return undefined;
      const found = await this.files.getattr(ino);
      const data = Buffer.allocUnsafe(Math.min(length, found.size - from));
      for (let done = 0; done < data.length;) {
        done += await this.files.read(found.ino, from + done, data.subarray(done, done + stepBytes));
      }
      return data;
    });
  }

  /** A sentence for each file that is not as `put` left it. */
  async wrongFiles() {
    const wrong = [];
    for (const [name, data] of this.expected) {
      const found = await this.get(name).catch((error) => error.code ?? error.stack);
      if (typeof found === 'string') wrong.push(`${name}: ${found}`);
      else if (!found?.equals(data)) wrong.push(`${name}: ${found ? 'differs' : 'missing'}`);
    }
    return wrong;
  }

  /** The same, and one for each fault in the accounting of space. */
  async faults() {
    return [...(await this.wrongFiles()), ...(await this.run(() => auditSpace(this.journal)))];
  }

  extentsOf(name: string) {
    return this.run(async () => {
      const all = [];
      for await (const extents of this.engine.reverseMap.extents(await this.inoOf(name))) all.push(...extents);
      return all;
    });
  }

  /** The link and area of each extent. */
  async placesOf(name: string) {
    return (await this.extentsOf(name)).map(({ blob }) => this.engine.chain.placeOf(blob.address));
  }

  async isLogged(name: string) {
    return (await this.placesOf(name)).every(({ link, area }) => link.geometry.isLog(area));
  }

  /** The files that lie wholly on one link. */
  async namesOn(number: number) {
    const names = [];
    for (const name of this.expected.keys()) {
      const places = await this.placesOf(name);
      if (places.length > 0 && places.every(({ link }) => link.number === number)) names.push(name);
    }
    return names;
  }

  /** Writes files of 1 MiB until the head has moved to the link. */
  async fillUpTo(number: number) {
    while (this.engine.chain.head.number !== number) await this.putMany(`old${this.expected.size}-`, 1, MiB);
  }

  moveHeadTo(number: number) {
    return this.run(() => this.engine.rotation.moveTo(this.engine.chain.link(number)));
  }

  blankDisk(path: string, sizeBytes: number) {
    const disk = new SimulatedDisk(this.host, path, sizeBytes);
    this.disks.push(disk);
    return disk;
  }

  /** A copy of a disk from another mount. */
  plugIn(disk: SimulatedDisk) {
    return this.disks[this.disks.push(disk.afterPowerLoss(this.host)) - 1];
  }

  /** What a power cut now would leave. `mount` takes other options, and a choice of the disks. */
  snapshot() {
    const host = nextHost(this.host);
    const disks = this.disks.map((disk) => disk.afterPowerLoss(host));
    const expected = new Map(this.expected);
    const mount = async (options = {}, given = disks) =>
      Object.assign(await DrivenPool.mount(host, given, { ...this.pool.options, ...options }), { expected });
    return { host, disks, mount };
  }

  /** Mounts what a power cut would leave, less the disks at `without`, and with `others` in the place of their namesakes. */
  crashWith({ without = [], others = [], ...options }) {
    const { host, disks, mount } = this.snapshot();
    const gone = [...without, ...others.map(({ path }) => path)];
    const given = [
      ...disks.filter(({ path }) => !gone.includes(path)),
      ...others.map((disk) => disk.afterPowerLoss(host)),
    ];
    return mount({ degraded: without.length > 0, readOnly: false, acceptLoss: false, ...options }, given);
  }

  /** `dozefs disk replace` with a member that has failed, and works again. */
  giveBack(path: string, progress: (step: string) => void = quietly) {
    return this.run(async () => {
      const old = this.diskAt(path);
      await this.admin.closeFailed(path);
      await this.admin.replaceDisk(undefined, (this.disks[this.disks.indexOf(old)] = old.reopened()), progress);
    });
  }

  diskAt(path: string) {
    return this.disks.findLast((disk) => disk.path === path);
  }

  get states() {
    return Object.fromEntries(this.status.disks.map(({ path, state }) => [path, state]));
  }

  /** Where a file's first byte lies on each disk of its link, which must not be striped. */
  async offsetOf(name: string) {
    return diskOffsetOf(dataAddressOf((await this.extentsOf(name))[0].blob));
  }

  crash(options = {}) {
    return this.snapshot().mount(options);
  }

  close() {
    return this.pool.close();
  }

  async remount(options = {}) {
    await this.close();
    return this.crash(options);
  }
}

/** Where an address lies on each disk of a link that is not striped. */
export const diskOffsetOf = (address) => labelRegionBytes + offsetOf(address);
