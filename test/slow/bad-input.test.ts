// Bad input gets one sentence that names the cause, a non-zero exit, and no change on disk.
import { createHash } from 'node:crypto';
import {
  copyFileSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { crc32c } from '../../native/addon.js';
import { command, emptyPool, mountedPool, mountTest, run, tryRun } from '../support/mount.js';

const MiB = 1 << 20;
const small = { disks: 2, size: '16M' };

function imagesIn(folder) {
  const images = readdirSync(folder).filter((name) => name.endsWith('.img'));
  return images.map(
    (name) =>
      `${name} ${createHash('sha1')
        .update(readFileSync(join(folder, name)))
        .digest('hex')}`,
  );
}

/** Runs each command line of `refusals` in the pool's folder, and expects its message. */
async function refuses(t, pool, refusals) {
  const before = imagesIn(pool.folder);
  const check = async ([line, message]) => {
    const args = line.replace(/^mount/, '$& -o log=log').split(' ');
    const { status, stdout, stderr } = await tryRun(process.execPath, [command, ...args], { cwd: pool.folder });
    t.deepEqual({ status, stdout }, { status: 1, stdout: '' }, line);
    t.regex(stderr, /^dozefs: .*\n$/, line);
    t.regex(stderr, message, line);
  };
  for (const refusal of Object.entries(refusals)) await check(refusal);
  t.deepEqual(imagesIn(pool.folder), before);
}

function image(pool, name, bytes, contents = Buffer.alloc(0)) {
  const path = join(pool.folder, name);
  writeFileSync(path, contents);
  truncateSync(path, bytes);
  return path;
}

test.serial('mkfs overwrites nothing without --force, and leaves no new image behind', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ ...small, mkfs: ['--label', 'precious'] });
  await run('mkfs.ext4', ['-q', image(pool, 'ext4.img', 16 * MiB)]);
  // A master boot record with one Linux partition.
  const bootRecord = Buffer.alloc(512);
  bootRecord.write('00000000830000000008000000080000', 446, 'hex');
  bootRecord.write('55aa', 510, 'hex');
  image(pool, 'parted.img', 16 * MiB, bootRecord);
  image(pool, 'tail.img', 16 * MiB, Buffer.alloc(16 * MiB).fill(1, 16 * MiB - 1));
  await refuses(t, pool, {
    'mkfs --size 16M new.img 1.img': /1\.img already holds part of the dozefs pool precious, whose .*; --force/,
    'mkfs --size 16M /dev/dozefs-absent/disk': /there is no device/,
    'mkfs ext4.img': /a filesystem \(ext4\)/,
    'mkfs parted.img': /a partition table \(dos\)/,
    'mkfs tail.img': /already holds data/,
  });
  await pool.format({ disks: [join(pool.folder, 'ext4.img')], mkfs: ['--force'] });
  t.is((await tryRun('blkid', ['-p', pool.disks[0]])).stdout, '');
});

test.serial('mkfs refuses disks that make no pool', async (t) => {
  const pool = emptyPool(t);
  linkSync(image(pool, 'blank.img', 16 * MiB), join(pool.folder, 'hard.img'));
  symlinkSync('blank.img', join(pool.folder, 'soft.img'));
  await refuses(t, pool, {
    'mkfs absent.img': /absent\.img does not exist; .*--size/,
    'mkfs --size 1M new.img': /too little; the least is 16M/,
    'mkfs --size 500 new.img': /too little; the least is 16M/,
    'mkfs --size 16M new.img ./new.img': /given twice/,
    'mkfs soft.img hard.img': /hard\.img is given twice \(it is the same disk as soft\.img\)/,
    'mkfs --size 16M --mirror blank.img new.img third.img': /multiple of 2/,
    'mkfs --size 16M new.img nowhere/new.img': /cannot be created: no such file or directory/,
    'mkfs mnt': /neither a block device nor an image/,
    'mkfs --size big new.img': /--size: "big" is not a size/,
    'mkfs --size 16M --parity p.img --parity q.img --parity r.img new.img': /--parity is given once or twice/,
    'mkfs --size 16M --meta m.img --meta n.img new.img': /--meta.* twice/,
    'mkfs --miror blank.img': /did you mean --mirror/,
  });
});

mountTest('mount refuses disks that are not the whole pool', async (t) => {
  const pool = emptyPool(t);
  await pool.format({ disks: [join(pool.folder, 'other.img')], size: '16M' });
  await pool.format(small);
  image(pool, 'blank.img', 16 * MiB);
  copyFileSync(pool.disks[1], join(pool.folder, 'short.img'));
  truncateSync(join(pool.folder, 'short.img'), 8 * MiB);
  const newer = readFileSync(pool.disks[1]);
  const [checksumAt, versionAt, labelBytes] = [8, 12, 512];
  newer.writeUInt32LE(99, versionAt);
  newer.writeUInt32LE(crc32c(newer, versionAt, labelBytes), checksumAt);
  image(pool, 'newer.img', newer.length, newer);
  await refuses(t, pool, {
    'mount 0.img mnt': /missing/,
    'mount 0.img absent.img mnt': /absent\.img does not exist/,
    'mount 0.img 1.img 0.img mnt': /given twice/,
    'mount 0.img short.img mnt': /short\.img is truncated/,
    'mount 0.img other.img mnt': /another pool/,
    'mount 0.img newer.img mnt': /newer format/,
    'mount blank.img mnt': /not a dozefs disk/,
    'mount -o search=mnt LABEL=none mnt': /no pool with LABEL=none/,
  });
});

mountTest('mount refuses a wrong mountpoint or option', async (t) => {
  const pool = emptyPool(t);
  await pool.format(small);
  await refuses(t, pool, {
    'mount 0.img 1.img absent': /mountpoint .*absent does not exist/,
    'mount 0.img 1.img': /1\.img is not a directory/,
    'mount 0.img 1.img .': /would hide the pool's own/,
    'mount -o driver=fuse-native,allow_other 0.img 1.img mnt': /needs driver=kernel/,
    'mount -o idel=5 0.img 1.img mnt': /did you mean idle/,
    'mount -o flash=1.img 0.img 1.img mnt': /cannot be its flash cache/,
    'mount -o flash=new.img,flash_size=8M 0.img mnt': /missing/,
    'umount mnt': /no dozefs pool is mounted at mnt/,
    'dur 0.img': /not in a dozefs pool/,
  });
});

mountTest('a mounted pool cannot be mounted again or formatted', async (t) => {
  const pool = await mountedPool(t, { ...small, options: ['ro'] });
  mkdirSync(join(pool.folder, 'second'));
  // Side by side, since each waits for the disks to be released.
  await Promise.all([
    refuses(t, pool, { 'mount 0.img 1.img second': /0\.img is in use/ }),
    refuses(t, pool, { 'mkfs --force 1.img': /1\.img is in use/ }),
    refuses(t, pool, {
      'mount 0.img 1.img mnt': /already mounted at/,
      'disk add --size 16M mnt new.img': /read-only/,
      'disk add --size 16M mnt mnt/new.img': /lies inside the pool/,
      'disk remove mnt 1.img': /read-only/,
    }),
  ]);
});
