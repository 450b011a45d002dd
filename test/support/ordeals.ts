// Hard times for a nearly full pool, each with what must hold through it. They suit a pool of any shape and
// contents, and the caller runs the clock.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import type { Ino } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { dataAddressOf } from '../../journal/format/blob.js';
import { DozeError } from '../../layout/base/errors.js';
import { sleep } from '../../layout/base/host.js';
import { labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { Random } from './random.js';
import type { SimulatedDisk } from './simulated-disk.js';
import { KiB, MiB, root, type SimulatedPool } from './simulated-pool.js';

const noise = new Random(3).bytes(MiB);
const blockBytes = 4 * KiB;
const stepBytes = 128 * KiB;
const hourMs = 3_600_000;

export interface StoredFile {
  readonly name: string;
  readonly ino: Ino;
}

const freeBytes = ({ journal }: SimulatedPool): number => journal.space().freeBytes;

/** False if the pool was full, which df must then have shown. */
async function unlessFull(pool: SimulatedPool, call: () => unknown): Promise<boolean> {
  try {
    await call();
    return true;
  } catch (error) {
    if (!(error instanceof DozeError) || error.code !== 'ENOSPC') throw error;
    assert(freeBytes(pool) < 2 * stepBytes, `"${error.message}", with ${freeBytes(pool)} bytes free in df`);
    return false;
  }
}

export async function writeAt({ files }: SimulatedPool, ino: Ino, offset: number, bytes: number): Promise<void> {
  const handle = await files.open(ino, constants.O_RDWR);
  try {
    for (let done = 0; done < bytes;) {
      done += await files.write(handle, offset + done, noise.subarray(0, Math.min(stepBytes, bytes - done)));
    }
  } finally {
    files.release(handle);
  }
}

export async function makeFile({ files }: SimulatedPool, name: string): Promise<StoredFile> {
  const { ino } = await files.mknod(rootId, name, constants.S_IFREG | 0o644, 0, root);
  files.forget(ino, 1);
  return { name, ino };
}

/** Makes files until only `leftBytes` are free or the pool refuses, and syncs all that it accepted. */
export async function fill(pool: SimulatedPool, prefix: string, { dataBytes, xattrBytes = 0, leftBytes = 0 }) {
  const made: StoredFile[] = [];
  const makeOne = async (): Promise<void> => {
    const file = await makeFile(pool, `${prefix}${made.length}`);
    made.push(file);
    await writeAt(pool, file.ino, 0, dataBytes);
    if (xattrBytes > 0) await pool.files.setxattr(file.ino, 'user.x', 'x'.repeat(xattrBytes), 0);
  };
  while ((leftBytes === 0 || freeBytes(pool) > leftBytes) && (await unlessFull(pool, makeOne)));
  await pool.files.syncAll();
  return made;
}

export async function remove(pool: SimulatedPool, doomed: StoredFile[]): Promise<void> {
  for (const { name } of doomed) await pool.files.unlink(rootId, name);
}

/** So that df is exact. */
export async function settle({ files, journal }: SimulatedPool): Promise<void> {
  await journal.owner.deleting();
  await journal.engine.cuts.finish();
  await files.syncAll();
  await journal.engine.checkpointer.request();
}

/** Random overwrites of a full pool whose index is large. Returns how many were accepted. */
export async function overwriteFull(pool: SimulatedPool, random: Random, { dataBytes, xattrBytes, writes }) {
  const files = random.shuffled(await fill(pool, 'dense', { dataBytes, xattrBytes }));
  await remove(pool, files.splice(0, Math.ceil(files.length / 30)));
  let accepted = 0;
  for (let left = files.length > 0 ? writes : 0; left > 0; left--) {
    const offset = blockBytes * random.below(dataBytes / blockBytes);
    if (await unlessFull(pool, () => writeAt(pool, random.pick(files).ino, offset, blockBytes))) accepted++;
    await sleep(pool.host.clock, 0);
  }
  await pool.files.syncAll();
  return accepted;
}

/** Leaves dead space in every segment that is only just worth cleaning, and too few free ones. */
export async function scatterDeadSpace(pool: SimulatedPool, random: Random, deadShare: number): Promise<void> {
  const dataBytes = pool.journal.engine.budget.unitBytes / 2;
  const files = await fill(pool, 'thin', { dataBytes, leftBytes: 2 * dataBytes });
  for (const { ino } of files) await unlessFull(pool, () => writeAt(pool, ino, 0, Math.ceil(deadShare * dataBytes)));
  await remove(pool, random.shuffled(files).slice(0, 3));
  await fill(pool, 'last', { dataBytes, leftBytes: 2 * dataBytes });
}

/** Leaves segments that are mostly dead, and returns the files that keep them alive. */
async function leaveColdFiles(pool: SimulatedPool, keptOneIn: number): Promise<StoredFile[]> {
  const files = await fill(pool, 'cold', { dataBytes: 24 * KiB, leftBytes: Math.ceil(freeBytes(pool) / 10) });
  await remove(
    pool,
    files.filter((_, nth) => nth % keptOneIn !== 0),
  );
  await settle(pool);
  return files.filter((_, nth) => nth % keptOneIn === 0);
}

/** Flips a bit in every copy of a file's first bytes. */
async function rotFile({ journal: { engine } }: SimulatedPool, ino: Ino): Promise<void> {
  for await (const extents of engine.reverseMap.extents(ino)) {
    for (const { blob } of extents.slice(0, 1)) {
      const address = dataAddressOf(blob);
      engine.store.forget(address, 1);
      engine.chain.placeOf(address).link.split(offsetOf(address), 1, ({ members }, at) => {
        for (const { drive } of members) (drive.disk as SimulatedDisk).rot(labelRegionBytes + at);
      });
    }
  }
}

/** Takes the warnings that an ordeal is bound to cause. */
function excuse({ host: { warnings } }: SimulatedPool, expected: RegExp): void {
  warnings.splice(0, Infinity, ...warnings.filter((warning) => !expected.test(warning)));
}

/** Rot that nobody knows of, in the segments that hold the free space. Returns the space that it cost meanwhile. */
export async function rotColdFiles(pool: SimulatedPool, random: Random, cure: 'delete' | 'overwrite') {
  const { chain, budget, stuck } = pool.journal.engine;
  const rotten = (await leaveColdFiles(pool, 3)).filter(() => random.chance(0.7));
  // In the background, the cleaner might move a file between the look at its address and the rot.
  await pool.journal.engine.lifecycle.quiet();
  const capacityBytes = budget.capacityBytes();
  for (const { ino } of rotten) await rotFile(pool, ino);
  const later = await fill(pool, 'later', { dataBytes: 256 * KiB });
  const stuckBytes = capacityBytes - budget.capacityBytes();
  assert(chain.writable, 'rot does not turn a pool read-only');

  let remains = false;
  if (cure === 'delete') await remove(pool, rotten);
  else {
    await remove(pool, later);
    // The first byte is the bad one, and the rest of its extent may lie in the same chunk.
    for (const { ino } of rotten) if (!(await unlessFull(pool, () => writeAt(pool, ino, 0, 24 * KiB)))) remains = true;
  }
  // A pool too full to take the new data keeps the rot, which later work would meet.
  if (remains) await remove(pool, rotten);
  await settle(pool);
  // The cleaner may have read the rot before it was cured, and be about to say so.
  await pool.journal.engine.lifecycle.quiet();
  excuse(pool, /cannot be (cleaned|drained)/);
  return { stuckBytes, cured: !stuck.any };
}

/** A body link cannot be read while the pool is filled. Returns the space that it cost meanwhile. */
export async function sufferOutage(pool: SimulatedPool, during = async (): Promise<void> => {}): Promise<number> {
  const { chain, budget } = pool.journal.engine;
  await leaveColdFiles(pool, 2);
  const capacityBytes = budget.capacityBytes();
  let out = true;
  for (const link of chain.links.filter((it) => it !== chain.head)) {
    for (const { disk } of link.members.map(({ drive }) => drive)) {
      const read = disk.read.bind(disk);
      // A pool that cannot read its index has other troubles than space.
      const fails = (): boolean => out && link !== chain.head && link.areas.indexSegments === 0;
      disk.read = (offset, into) => (fails() ? Promise.reject(new DozeError('EIO', 'outage')) : read(offset, into));
    }
  }
  await fill(pool, 'during', { dataBytes: 256 * KiB });
  const stuckBytes = capacityBytes - budget.capacityBytes();
  await during();
  out = false;
  if (pool.options.idleSeconds === 0) {
    await sleep(pool.host.clock, hourMs);
    assert(budget.capacityBytes() >= capacityBytes, 'df gets its space back unasked');
  } else await sleep(pool.host.clock, 60_000);
  await fill(pool, 'after', { dataBytes: 256 * KiB });
  assert(budget.capacityBytes() >= capacityBytes, 'a writer gets the space back');
  excuse(pool, /cannot be (read|cleaned)/);
  return stuckBytes;
}
