// A pool image as one compressed file: the disks' blocks that are not blank, and what the pool held.
import { createHash } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { brotliCompressSync, brotliDecompressSync, constants } from 'node:zlib';
import { isDirectory, isRegular, isSymlink } from '../../fs/base/modes.js';
import { rootId } from '../../journal/api/keys.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { SimulatedDisk } from '../support/simulated-disk.js';

export const imageFolder = new URL('../../../test/compat/', import.meta.url);

/** Every path with its attributes, xattrs, and target or the hash of its data. */
export async function contentsOf(files, directory = rootId, prefix = '') {
  const contents = {};
  for (const { name, ino, attributes } of await files.readdirPlus(directory, 0, 1000)) {
    if (name === '.' || name === '..') continue;
    const { mode, uid, gid, nlink, size, rdev, mtime } = attributes;
    const found = { ino, mode, uid, gid, nlink, size, rdev, mtime, xattrs: {} };
    for (const key of await files.listxattr(ino, 0)) found.xattrs[key] = await files.getxattr(ino, key);
    if (isSymlink(mode)) found.target = await files.readlink(ino);
    if (isRegular(mode)) found.sha256 = await hashOf(files, ino, size);
    contents[`${prefix}/${name}`] = found;
    if (isDirectory(mode)) Object.assign(contents, await contentsOf(files, ino, `${prefix}/${name}`));
  }
  return contents;
}

export async function contentsWithSnapshots(files) {
  const snapshots = await files.lookup(rootId, '.snapshots');
  return { ...(await contentsOf(files)), ...(snapshots && (await contentsOf(files, snapshots.ino, '/.snapshots'))) };
}

/** Of the first and the last MiB, so that a sparse file can be huge. */
async function hashOf(files, ino, size) {
  const hash = createHash('sha256');
  const data = Buffer.alloc(Math.min(size, 1 << 20));
  for (const at of [0, size - data.length]) hash.update(data.subarray(0, await files.read(ino, at, data)));
  return hash.digest('hex');
}

export function packImage(disks, contents) {
  const table = disks.map((disk) => ({
    path: disk.path,
    sizeBytes: disk.sizeBytes,
    offsets: disk.writtenBlocks().filter((offset) => disk.peek(offset).some((byte) => byte !== 0)),
  }));
  const blocks = table.flatMap(({ offsets }, nth) => offsets.map((offset) => disks[nth].peek(offset)));
  const heading = Buffer.from(JSON.stringify({ table, contents }) + '\n');
  return brotliCompressSync(Buffer.concat([heading, ...blocks]), { params: { [constants.BROTLI_PARAM_LGWIN]: 24 } });
}

/** The caller runs the clock. */
export async function unpackImage(packed, host) {
  const image = brotliDecompressSync(packed);
  let at = image.indexOf('\n') + 1;
  const { table, contents } = JSON.parse(image.toString('utf8', 0, at));
  const disks = [];
  for (const { path, sizeBytes, offsets } of table) {
    const disk = new SimulatedDisk(host, path, sizeBytes);
    for (const offset of offsets) await disk.write(offset, image.subarray(at, (at += blockBytes)));
    await disk.flush();
    disks.push(disk);
  }
  return { disks, contents };
}

/** Saves each pool after its last changes, crashed and clean. No image is ever overwritten. */
export async function saveShapes(name, shapes, furnish) {
  const folder = new URL(name, imageFolder);
  mkdirSync(folder, { recursive: true });
  for (const [shape, make] of Object.entries(shapes)) {
    const pool = await make();
    await furnish(pool, 'last-');
    const contents = await pool.run(() => contentsWithSnapshots(pool.files));
    const save = (end) =>
      writeFileSync(new URL(`${shape}-${end}.br`, folder), packImage(pool.snapshot().disks, contents), { flag: 'wx' });
    save('crashed');
    await pool.close();
    save('clean');
  }
}
