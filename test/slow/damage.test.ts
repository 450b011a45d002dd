// What the commands say and do when they meet damage, on real mounts.
import { readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inodeKey } from '../../fs/records/keys.js';
import { rootId } from '../../journal/api/keys.js';
import { DrivenPool } from '../support/driven-pool.js';
import { nodesOf, powerCut } from '../support/lost-nodes.js';
import { dozefs, emptyPool, mountedPool, mountTest, tryDozefs, until } from '../support/mount.js';
import { MiB, root } from '../support/simulated-pool.js';

const marker = 'this is to rot';

/** Returns where it was. */
function rotMarker(image: string) {
  const bytes = readFileSync(image);
  const at = bytes.indexOf(marker);
  if (at < 0) throw new Error(`${image} lacks the marker`);
  writeFileSync(image, bytes.fill(0, at, at + marker.length));
  return at;
}

/** Unmounted. The first disk has a film with the marker in it. */
async function poolWithParity(t) {
  const pool = emptyPool(t);
  const parity = join(pool.folder, 'parity.img');
  await pool.format({ disks: 2, size: '32M', mkfs: ['--parity', parity] });
  pool.disks.push(parity);
  await pool.mount();
  await pool.sh(`{ head -c 1M /dev/urandom; echo ${marker}; head -c 5M /dev/urandom; } > film`);
  await pool.umount();
  return pool;
}

mountTest('a scrub of a read-only pool names the disk with rot, and a remount does not forget it', async (t) => {
  const pool = await poolWithParity(t);
  rotMarker(pool.disks[0]);
  await pool.mount(['ro']);
  const { status, stderr } = await tryDozefs('scrub', pool.mountpoint);
  t.is(status, 1);
  t.regex(stderr, /0\.img has had errors; scrub again/);
  await dozefs('mount', '-o', 'remount,rw', pool.mountpoint);
  t.true((await pool.status()).disks[0].checksumErrors > 0);
});

mountTest('a scrub of a read-only pool names a disk that fails every read', async (t) => {
  const pool = await poolWithParity(t);
  await pool.mount(['ro']);
  truncateSync(pool.disks[0]);
  const { status, stderr } = await tryDozefs('scrub', pool.mountpoint);
  t.is(status, 1);
  t.regex(stderr, /0\.img fails every read/);
});

mountTest('a scrub of a read-only pool says that it has not checked parity', async (t) => {
  const pool = await poolWithParity(t);
  await pool.mount(['ro']);
  t.regex(await dozefs('scrub', pool.mountpoint), /nothing was repaired, and parity was not checked/);
});

mountTest('a bad file keeps no other from moving, in a tree that takes several requests', async (t) => {
  const pool = await mountedPool(t, { disks: 2, size: '64M' });
  await pool.sh(`mkdir -p tree/a tree/b; echo ${marker} $(seq 500) > tree/a/0; dozefs sync .
    for n in $(seq 4200); do echo $n > tree/a/$n; done; seq 500 > tree/b/last`);
  await pool.umount();
  rotMarker(pool.disks[0]);
  await pool.mount();
  await t.throwsAsync(pool.sh(`dozefs move --to ${pool.disks[1]} tree`), { message: /cannot be read/ });
  const places = await pool.sh('dozefs where tree/b');
  t.regex(places, /1\.img/);
  t.notRegex(places, /0\.img/);
});

/** Mounted. The folder `tree` has 600 files on the first disk, and the leaf with the inode of f300 has rotted. */
async function poolWithBadInode(t) {
  const model = await DrivenPool.create({ sizes: [48 * MiB, 48 * MiB], options: { spare: false } });
  await model.run(() => model.files.mkdir(rootId, 'tree', 0o777, root));
  await model.putMany('tree/f', 600, 9000, { sync: false });
  const key = inodeKey(await model.inoOf('tree/f300'));
  await model.close();
  const nodes = await nodesOf(powerCut(model.pool));
  const leaf = nodes.find(({ pointer, from, to }) => pointer.level === 0 && from <= key && key < to);
  for (const { path, offset } of leaf.blocks[0]) model.diskAt(path).spoil(offset, 4096, 'rot');

  const pool = emptyPool(t, 60);
  for (const [nth, disk] of model.disks.entries()) {
    const image = Buffer.alloc(disk.sizeBytes);
    for (const offset of disk.writtenBlocks()) image.set(disk.peek(offset), offset);
    pool.disks.push(join(pool.folder, `${nth}.img`));
    writeFileSync(pool.disks[nth], image);
  }
  await pool.mount();
  return pool;
}

mountTest('an inode that cannot be read keeps no other file of its tree from moving', async (t) => {
  const pool = await poolWithBadInode(t);
  const { status, stderr } = await tryDozefs('move', '--to', pool.disks[1], pool.path('tree'));
  const places = await pool.sh('dozefs where tree/f0 tree/f599');
  t.regex(places, /1\.img/);
  t.notRegex(places, /0\.img/);
  t.is(status, 1);
  t.regex(stderr, /left out \d+ parts? of .*tree/);
});

mountTest('an inode that cannot be read hides no name in its directory', async (t) => {
  const pool = await poolWithBadInode(t);
  t.is(await pool.sh('ls tree | wc -l'), '600');
  await t.throwsAsync(pool.sh('stat tree/f300'), { message: /Input\/output error/ });
});

mountTest("damaged --check leaves out a lost disk's file that the SSD's cache still has", async (t) => {
  const pool = emptyPool(t, 60);
  const ssd = join(pool.folder, 'ssd.img');
  await pool.format({ disks: 2, size: '64M', mkfs: ['--landing', ssd] });
  pool.disks.push(ssd);
  await pool.mount();
  await pool.sh(`head -c 1M /dev/urandom | tee "$OUTSIDE/copy" pinned > plain
    dozefs move --to ${pool.disks[0]} pinned plain; dozefs pin pinned; dozefs clean .`);
  await pool.umount();
  rmSync(pool.disks.shift());
  await pool.mount(['degraded']);
  t.is(await pool.sh('dozefs damaged . | sort'), 'pinned\nplain');
  t.is(await pool.sh('dozefs damaged --check .'), 'plain');
  await t.notThrowsAsync(pool.sh('cmp pinned "$OUTSIDE/copy"'));
});

mountTest('damaged --check leaves out a file that reads again, although a program has a lease on it', async (t) => {
  const pool = await mountedPool(t, { disks: 1, size: '32M' });
  await pool.sh(`{ head -c 500K /dev/urandom; echo ${marker}; head -c 500K /dev/urandom; } > ledger`);
  await pool.umount();
  const at = rotMarker(pool.disks[0]);
  await pool.mount();
  await t.throwsAsync(pool.sh('cat ledger > /dev/null'), { message: /Input\/output error/ });
  await until('the file to be listed', async () => (await pool.status()).damagedFiles > 0);
  await pool.umount();
  const image = readFileSync(pool.disks[0]);
  writeFileSync(pool.disks[0], image.fill(marker, at, at + marker.length));
  await pool.mount();
  t.is(await pool.sh('dozefs damaged .'), 'ledger');
  // As Samba does, it gives the lease up when the kernel asks.
  const listed = await pool.python(`
    import signal, subprocess
    held = os.open("ledger", os.O_RDWR)
    signal.signal(signal.SIGIO, lambda *_: fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_UNLCK))
    fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    report(subprocess.check_output([os.environ["NODE"], os.environ["DOZEFS"], "damaged", "--check", "."]))`);
  t.deepEqual(listed, ['']);
});

/** Mounted without its second disk, to which `script` has moved some data. */
async function poolWithLostFiles(t, script: string, options = []) {
  const pool = await mountedPool(t, { disks: 2, size: '64M' });
  await pool.sh(script, { env: { KEPT: pool.disks[0], LOST: pool.disks[1] } });
  await pool.umount();
  rmSync(pool.disks.pop());
  await pool.mount(['degraded', ...options]);
  return pool;
}

mountTest('damaged --check goes on past a path that is too long to look up', async (t) => {
  const pool = await poolWithLostFiles(
    t,
    `for name in deep film1 film2; do head -c 100K /dev/urandom > $name; done; dozefs move --to "$LOST" deep film?
    long=$(printf 'x%.0s' $(seq 250)); for n in $(seq 17); do mkdir $long; cd $long; done; mv "$MNT/deep" .`,
  );
  const { stdout } = await tryDozefs('damaged', '--check', pool.mountpoint);
  t.deepEqual(stdout.match(/\w+$/gm)?.sort(), ['deep', 'film1', 'film2']);
});

mountTest('damaged --check reads a file once, however many names it has', async (t) => {
  const pool = await poolWithLostFiles(
    t,
    `head -c 24M /dev/urandom > image; head -c 64K /dev/urandom > tail
    dozefs move --to "$KEPT" image; dozefs move --to "$LOST" tail; dozefs snapshot create . then
    python3 -c "import os; os.copy_file_range(os.open('tail', 0), os.open('image', 1), 65536, 0, 24 << 20)"
    for n in $(seq 9); do ln image image$n; done`,
    ['cache=8M'],
  );
  const readMiB = async () => (await pool.status()).disks.find(({ state }) => state === 'ok').readBytes / MiB;
  const before = await readMiB();
  t.is(await pool.sh('dozefs damaged --check . | grep -c ^image'), '10');
  const read = (await readMiB()) - before;
  t.true(read > 20 && read < 48, `it read ${read} MiB`);
});

const makePhotos = 'head -c 100K /dev/urandom | tee photos/1 > photos/2';

/** The files in `photos` are lost, and an empty pool is mounted over them. */
async function poolWithHiddenPhotos(t) {
  const pool = await poolWithLostFiles(t, `mkdir photos; ${makePhotos}; dozefs move --to "$LOST" photos`);
  const image = join(pool.folder, 'other.img');
  await dozefs('mkfs', '--size', '32M', image);
  await dozefs('mount', '-o', `log=${join(pool.folder, 'other.log')},nowarm_up`, image, pool.path('photos'));
  pool.beforeDispose(() => dozefs('umount', pool.path('photos')));
  return pool;
}

mountTest('a forced removal deletes nothing in another pool that is mounted over the lost files', async (t) => {
  const pool = await poolWithHiddenPhotos(t);
  await pool.sh(`${makePhotos}; sync -f photos`);
  const { stderr } = await tryDozefs('disk', 'remove', '--force', pool.mountpoint, 'missing');
  t.is(await pool.sh('ls photos'), '1\n2');
  t.regex(stderr, /unmount what hides it/);
});

mountTest('lost files that an empty mount hides do not pass for deleted', async (t) => {
  const pool = await poolWithHiddenPhotos(t);
  const check = await tryDozefs('damaged', '--check', pool.mountpoint);
  t.is(check.status, 1);
  t.regex(check.stderr, /left out 2 files .* under another mount/s);
  const { stderr } = await tryDozefs('disk', 'remove', '--force', pool.mountpoint, 'missing');
  t.regex(stderr, /unmount what hides it/);
});

mountTest('a clean fails, and says why, if the hard disks have no room for what the SSD holds', async (t) => {
  const pool = emptyPool(t);
  const ssd = join(pool.folder, 'ssd.img');
  writeFileSync(ssd, '');
  truncateSync(ssd, 128 * MiB);
  await pool.format({ disks: 2, size: '64M', mkfs: ['--landing', ssd] });
  pool.disks.unshift(ssd);
  await pool.mount();
  await pool.sh('head -c 45M /dev/urandom > old; dozefs clean .; head -c 30M /dev/urandom > new');
  await pool.umount();
  rmSync(pool.disks.pop());
  await pool.mount(['degraded']);
  const { status, stderr } = await tryDozefs('clean', pool.mountpoint);
  t.is(status, 1);
  t.regex(stderr, /the hard disks have no room/);
});
