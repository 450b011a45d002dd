// The model of snapshots. Each must show a state that a crash could have left as it was taken, and then always the same.
import assert from 'node:assert/strict';
import { describe, newNode, type Node } from './tree.js';
import type { Contents } from './contents.js';
import { localOf, rootOf, inoIn, snapshotsName } from '../../fs/base/inos.js';
import { isRegular, isSymlink, isDirectory } from '../../fs/base/modes.js';
import { Ino, Attributes } from '../../fs/base/types.js';
import { idsPerVolume, maxVolumes, volumeOf } from '../../journal/api/keys.js';
import { Snapshot } from '../../journal/api/past.js';
import { SimulatedPool } from '../support/simulated-pool.js';
import { Reader, readWhole } from './inspection.js';
import { Model, Found } from './model.js';

interface Expected {
  readonly descriptions: Map<Ino, string>;
  /** What each file may hold, until it has been read. */
  readonly contents: Map<Ino, Contents | Buffer>;
  readonly arus: number;
}

/** By snapshot, for all the mounts and crashes of a seed. */
export type Album = Map<string, Expected>;

const keyOf = ({ id, uuid }: Snapshot): string => `${id} ${uuid}`;
const firstStub = idsPerVolume - maxVolumes;

/** Those that callers see. A frozen volume is about to lose its later ones. */
export function snapshotsOf({ journal: { past }, files }: SimulatedPool): Snapshot[] {
  const { frozen } = files.inodes.volumes;
  return past.volumes.flatMap((volume) =>
    past.snapshotsOf(volume).filter(({ id }) => id <= (frozen.get(volume) ?? Infinity)),
  );
}

/** Call at the end of its ARU. */
export function noteTaken(album: Album, model: Model, snapshot: Snapshot): void {
  const nodes = [...model.nodes.values()].filter(({ ino }) => volumeOf(ino) === volumeOf(snapshot.id));
  const files = nodes.filter(({ mode }) => isRegular(mode));
  album.set(keyOf(snapshot), {
    descriptions: new Map(nodes.map((node) => [node.ino, describe(node)])),
    contents: new Map(files.map(({ ino }) => [ino, model.contentsOf(ino).fixed()])),
    arus: model.arus,
  });
}

/** Goes through `.snapshots`, as a user would, and gives each inode its live number. */
async function readSnapshot({ files }: SimulatedPool, { id, name }: Snapshot, read: Reader): Promise<Found> {
  const found: Found = { nodes: new Map(), sizes: new Map(), data: new Map() };
  async function visit({ ino: shown, mode, uid, nlink, size }: Attributes): Promise<Node> {
    if (localOf(shown) >= firstStub) return newNode(rootOf(localOf(shown) - firstStub), mode);
    const ino = inoIn(volumeOf(id), localOf(shown));
    if (found.nodes.has(ino)) return found.nodes.get(ino);
    const node = { ...newNode(ino, mode, uid, isSymlink(mode) ? await files.readlink(shown) : ''), nlink };
    found.nodes.set(ino, node);
    for (const xattr of await files.listxattr(shown, 0)) node.xattrs.set(xattr, await files.getxattr(shown, xattr));
    for (
      let offset = 2, entries;
      isDirectory(mode) && (entries = await files.readdirPlus(shown, offset, 50)).length > 0;
    ) {
      for (const entry of entries) node.entries.set(entry.name, await visit(entry.attributes));
      offset = entries.at(-1).next;
    }
    if (isRegular(mode)) found.sizes.set(ino, size);
    const data = isRegular(mode) && (await read(shown, size));
    if (data) found.data.set(ino, data);
    return node;
  }
  const folder = await files.lookup(rootOf(volumeOf(id)), snapshotsName);
  await visit(await files.lookup(folder.ino, name));
  return found;
}

/** Undefined if part of it has been given up, and it says so. */
export async function checkSnapshot(
  album: Album,
  pool: SimulatedPool,
  snapshot: Snapshot,
  read: Reader,
): Promise<Found | undefined> {
  const { descriptions, contents, arus } = album.get(keyOf(snapshot));
  const unlessLost = (isLost: boolean) => (error) =>
    isLost && error.code === 'EIO' ? undefined : Promise.reject(error);
  const mayLack = snapshot.lacksData || snapshot.isBlind;
  const readOrNot: Reader = (ino, size) =>
    mayLack ? readWhole(pool, ino, size).catch(unlessLost(true)) : read(ino, size);
  const found = await readSnapshot(pool, snapshot, readOrNot).catch(unlessLost(snapshot.isBlind));
  if (!found) return undefined;
  const what = `snapshot ${snapshot.name} (${snapshot.id})`;
  for (const ino of new Set([...descriptions.keys(), ...found.nodes.keys()]))
    assert.equal(
      found.nodes.has(ino) ? describe(found.nodes.get(ino)) : 'absent',
      descriptions.get(ino) ?? 'absent',
      `inode ${ino} in ${what}`,
    );
  for (const [ino, size] of found.sizes) {
    const [expected, data] = [contents.get(ino), found.data.get(ino)];
    if (Buffer.isBuffer(expected))
      assert(size === expected.length && (data?.equals(expected) ?? true), `file ${ino} in ${what} has changed`);
    else assert.equal(expected.objection(arus, size, data), undefined, `file ${ino} in ${what}`);
    if (data) contents.set(ino, data);
  }
  return found;
}

export async function checkSnapshots(
  album: Album,
  pool: SimulatedPool,
  read: Reader = (ino, size) => readWhole(pool, ino, size),
): Promise<void> {
  for (const snapshot of snapshotsOf(pool)) await checkSnapshot(album, pool, snapshot, read);
}

export async function removeQuotas({ files: { volumes }, journal }: SimulatedPool): Promise<void> {
  for (const volume of journal.past.volumes)
    for (const quota of await volumes.limits.list(volume)) await volumes.limits.set(quota, undefined);
}

/** Invariant 8: it works however full the pool is. */
export async function deleteSnapshots(pool: SimulatedPool): Promise<void> {
  for (const { id, name } of pool.host.random.shuffled(snapshotsOf(pool)))
    await pool.files.volumes.snapshots.delete(volumeOf(id), [name]);
}
