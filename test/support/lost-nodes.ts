// Destroys index nodes, and checks a repaired pool against what it held before.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { isDirectory, isRegular } from '../../fs/base/modes.js';
import type { Ino } from '../../fs/base/types.js';
import type { Inode } from '../../fs/records/inode.js';
import { attempt } from '../../journal/api/attempt.js';
import { endOfKeys, idOf, rootId, volumeOf, type KeyRange } from '../../journal/api/keys.js';
import { maxListBytes } from '../../journal/api/logical-disk.js';
import type { JournalOptions } from '../../journal/api/options.js';
import { shownExtentsOf } from '../../journal/index/extent-scan.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import type { Pointer } from '../../layout/format/pointer.js';
import type { Random } from './random.js';
import { MiB, nextHost, root, SimulatedPool } from './simulated-pool.js';
import { auditSpace } from './space-audit.js';
import { findLeaks, walk } from './walk.js';
import { rootOf } from '../../fs/base/inos.js';

export interface Target extends KeyRange {
  readonly pointer: Pointer;
  /** For each block of the node, where its copies lie. */
  readonly blocks: { path: string; offset: number }[][];
}

/** A pool that is not mounted. */
export type Stopped = Pick<SimulatedPool, 'host' | 'disks' | 'options'>;

/** A copy of the members' disks, as a power cut would leave them. */
export function powerCut({ host, disks, options, journal }: SimulatedPool): Stopped {
  const members = disks.filter((disk) => journal.engine.chain.members.some(({ drive }) => drive.disk === disk));
  return { host, disks: members.map((disk) => disk.afterPowerLoss()), options: { ...options, flash: undefined } };
}

export function copyOf({ host: last, disks, options }: Stopped): Stopped {
  const host = nextHost(last);
  return { host, disks: disks.map((disk) => disk.afterPowerLoss(host)), options };
}

export function mountCopy(stopped: Stopped, changes: Partial<JournalOptions> = {}): Promise<SimulatedPool> {
  const { host, disks, options } = copyOf(stopped);
  return host.clock.run(SimulatedPool.mount(host, disks, { ...options, ...changes }));
}

/** Mounts with `acceptLoss`, and cuts the power after so many writes. Returns the pool instead if it mounts first. */
export async function interruptRepair(stopped: Stopped, writes: number): Promise<Stopped | SimulatedPool> {
  const { host, disks, options } = copyOf(stopped);
  const interrupted = new Promise<Stopped>((interrupt) => {
    for (const disk of disks) disk.onWrite = () => void (--writes === 0 && interrupt({ host, disks, options }));
  });
  return host.clock.run(
    Promise.race([interrupted, SimulatedPool.mount(host, disks, { ...options, acceptLoss: true })]),
  );
}

export async function repairThroughCrashes(stopped: Stopped, random: Random, crashes: number): Promise<SimulatedPool> {
  const result = await interruptRepair(
    stopped,
    crashes > 0 ? random.between(1, 8 * stopped.disks.length + 12) : Infinity,
  );
  return result instanceof SimulatedPool ? result : repairThroughCrashes(result, random, crashes - 1);
}

/** The nodes of the last checkpoint, parents first. */
export async function nodesOf(stopped: Stopped): Promise<Target[]> {
  const pool = await mountCopy(stopped, { readOnly: true });
  const { engine } = pool.journal;
  const targets: Target[] = [];
  const visit = async (pointer: Pointer, from: string, to: string) => {
    const { link } = engine.chain.placeOf(pointer.address);
    const blocks = Array.from({ length: pointer.bytes / blockBytes }, (_, nth) => {
      const copies = [];
      for (const apart of [0, link.geometry.segmentBytes / 2]) {
        link.split(offsetOf(pointer.address) + apart + nth * blockBytes, blockBytes, ({ members }, at) => {
          for (const { drive } of members) copies.push({ path: drive.disk.path, offset: labelRegionBytes + at });
        });
      }
      return copies;
    });
    targets.push({ pointer, from, to, blocks });
    if (pointer.level === 0) return;
    const node = await engine.index.tree.nodes.load(pointer);
    for (let nth = 0; nth < node.count; nth++) {
      await visit(node.childAt(nth), node.keyAt(nth), nth + 1 < node.count ? node.keyAt(nth + 1) : to);
    }
  };
  if (engine.index.tree.root) await pool.run(() => visit(engine.index.tree.root, '', endOfKeys));
  return targets;
}

/** Spoils every copy of one of its blocks. */
export function destroy({ disks }: Stopped, { blocks }: Target, random: Random): void {
  for (const { path, offset } of random.pick(blocks)) {
    const disk = disks.find((it) => it.path === path)!;
    if (random.chance(0.5)) disk.breakSector(offset);
    else disk.rot(offset + random.below(blockBytes));
  }
}

interface File {
  readonly ino: Ino;
  readonly inode: Inode;
  readonly parent: Ino;
  /** All but a directory's entries, and the times that they change. */
  readonly facts: string;
  readonly content: string;
  /** The ids under which its data is keyed: a clone's lies under its original's. */
  readonly origins: Ino[];
}

/** By path. The root's is empty. */
export type Contents = Map<string, File>;

/** It skips holes, since a file may be huge. */
async function digestOf({ journal }: SimulatedPool, { ino, size }: Inode): Promise<string> {
  const hash = createHash('sha1');
  for (let at = 0; (at = await journal.seek(ino, at, 'data')) < maxListBytes;) {
    const data = Buffer.alloc(Math.min(MiB, (await journal.seek(ino, at, 'hole')) - at));
    await attempt(() => journal.read(ino, at, data));
    hash.update(`${at}:`).update(data);
    at += data.length;
  }
  return size > 0 ? hash.digest('hex') : '';
}

/** Waits for deletions to end, and asserts that the records and the space add up. */
export async function contentsOf(pool: SimulatedPool): Promise<Contents> {
  const { journal } = pool;
  while (journal.owner.deleting()) await journal.owner.deleting();
  await journal.engine.cuts.finish();
  const walked = await walk(journal);
  assert.deepEqual(findLeaks(walked), []);
  assert.deepEqual(await auditSpace(journal), []);
  const contents: Contents = new Map();
  const visit = async (path: string, ino: Ino, parent: Ino) => {
    const { inode, links, target, xattrs } = walked.named.get(ino)!;
    const { mode, uid, gid, rdev, size, nlink, mtime, generation } = inode;
    const own = isDirectory(mode) ? [] : [size, nlink, mtime];
    const facts = JSON.stringify([mode, uid, gid, rdev, generation, [...xattrs], own]);
    const origins = new Set<Ino>();
    for await (const extents of shownExtentsOf(journal.engine.index, pool.host.clock, ino))
      for (const { blob } of extents) origins.add(blob.list);
    const content = isRegular(mode) ? await digestOf(pool, inode) : target;
    contents.set(path, { ino, inode, parent, facts, content, origins: [...origins] });
    for (const [name, link] of links) await visit(`${path}/${name}`, link.ino, ino);
  };
  await visit('', rootId, rootId);
  return contents;
}

/** The lines of the reports that are new, by the path that each is about. */
export async function reportOf(pool: SimulatedPool, before: Contents, after: Contents): Promise<Map<string, string>> {
  const report = new Map<string, string>();
  for (const [path, { ino, inode }] of after) {
    if (before.has(path) || !/^\/lost\+found[.\d]*\/report-[^/]*$/.test(path)) continue;
    const text = Buffer.alloc(inode.size);
    for (let at = 0; at < text.length;) at += await pool.files.read(ino, at, text.subarray(at));
    const lines = text.toString('latin1').split('\n').slice(0, -1);
    assert.equal(new Set(lines).size, lines.length, 'the report repeats no line');
    for (const line of lines.filter((it) => !it.startsWith('# '))) {
      const [escaped, what] = line.split('\t');
      const about = escaped.replace(/\\x(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16))).replace(/^\/$/, '');
      report.set(about, `${report.get(about) ?? ''}${what}\n`);
    }
  }
  return report;
}

/** Asserts all that a repair promises, given the keys that were lost. Returns the report. */
export async function checkRepaired(pool: SimulatedPool, before: Contents, lost: KeyRange[]) {
  // The node's parity was destroyed with it, which shows when its blocks leave their group.
  if (pool.journal.engine.chain.debts.has('parity')) await pool.journal.admin.scrub(() => {});
  const { health, readOnly } = pool.journal.admin.status();
  assert.deepEqual({ health, readOnly }, { health: 'healthy', readOnly: false });
  assert.equal(await pool.journal.loss(), undefined);
  const after = await contentsOf(pool);
  const report = await reportOf(pool, before, after);
  const pathsNow = new Map<Ino, string[]>();
  for (const [path, { ino }] of after) pathsNow.set(ino, [...(pathsNow.get(ino) ?? []), path]);
  const hit = (ino: Ino) => lost.some(({ from, to }) => (from === '' || idOf(from) <= ino) && ino <= idOf(to));
  const said = (path: string) => report.get(path) ?? '';
  const inLinkedPlaces = new Set([...before.values()].filter(({ parent }) => hit(parent)).map(({ ino }) => ino));

  for (const [path, old] of before) {
    const paths = pathsNow.get(old.ino) ?? [];
    const now = after.get(paths[0]);
    const isHit = [old.ino, ...old.origins].some(hit);
    const touched = isHit || inLinkedPlaces.has(old.ino);
    const what = `${JSON.stringify(path)} (inode ${old.ino})`;
    if (!isHit) assert.equal(now?.content, old.content, `${what} keeps its contents`);
    if (!touched) assert.equal(now.facts, old.facts, `${what} is untouched`);
    if (now && now.facts !== old.facts) assert(paths.some(said), `the report says that ${what} changed`);
    if (now && now.content !== old.content) {
      const [volumePath] = pathsNow.get(rootOf(volumeOf(old.ino)));
      assert.match(
        paths.join('\0').slice(volumePath.length),
        /^\/lost\+found[.\d]*\/#[^\0]*$/,
        `${what} does not pass for whole`,
      );
      assert.match(said(paths[0]), /lacks? data/);
    }
    if (path === '') continue;
    // The directory may have moved, or be lost with all that named it.
    const directory = pathsNow.get(old.parent)?.[0];
    const expected = `${directory}${path.slice(path.lastIndexOf('/'))}`;
    if (directory !== undefined && after.get(expected)?.ino === old.ino) continue;
    assert(isHit || hit(old.parent), `${what} keeps its name`);
    if (directory === undefined) continue;
    const told = said(expected).startsWith('lost') || (hit(old.parent) && /entr(y|ies)/.test(said(directory)));
    assert(told, `the report says that ${what} is gone`);
  }

  const { files, journal } = pool;
  for (const volume of journal.past.volumes) {
    const inos = [...before.values()].map(({ ino }) => ino).filter((ino) => volumeOf(ino) === volume);
    assert(journal.allocateId(volume) > Math.max(...inos), 'no id is given out twice');
  }
  // A full pool takes no new file, but it takes this.
  await files.transact('shrink', (change) => change.save(change.load(rootId)));
  if (files.statfs().freeBlocks * blockBytes > MiB) {
    await files.mkdir(rootId, 'after the repair', 0o755, root);
    await files.rmdir(rootId, 'after the repair');
  }
  await journal.engine.checkpointer.request();
  return { report, after };
}
