// POSIX on inode numbers, on simulated disks. The simulator covers names and data at random; these are the corners.
import test from 'ava';
import { constants } from 'node:fs';
import { maxFileBytes, maxFileLinks, maxSeconds } from '../../fs/base/limits.js';
import { S_IFCHR, S_IFDIR, S_IFREG } from '../../fs/base/modes.js';
import {
  FALLOC_FL_KEEP_SIZE,
  FALLOC_FL_PUNCH_HOLE,
  FALLOC_FL_ZERO_RANGE,
  O_DUR,
  oDurXattr,
  RENAME_EXCHANGE,
  XATTR_CREATE,
  XATTR_REPLACE,
} from '../../fs/base/types.js';
import { encodeInode } from '../../fs/records/inode.js';
import { inodeKey } from '../../fs/records/keys.js';
import { isAtimeDue } from '../../fs/state/access-times.js';
import { ReferenceCounts } from '../../fs/state/reference-counts.js';
import { rootId } from '../../journal/api/keys.js';
import { sleep } from '../../layout/base/host.js';
import { formatDisks, MiB, root, SimulatedPool, withFiles } from '../support/simulated-pool.js';
import { findLeaks, walk } from '../support/walk.js';

const { O_RDWR } = constants;
const fails = (t, code, call) => t.throwsAsync(async () => call(), { code });

async function create(files, name, text = '', { mode = 0o644, flags = 0, parent = rootId } = {}) {
  const { attributes, handle } = await files.create(parent, name, mode, O_RDWR | flags, root);
  await files.write(handle, 0, Buffer.from(text));
  return { ino: attributes.ino, handle };
}

async function textOf(files, ino, offset = 0) {
  const into = Buffer.alloc(100, '?');
  return into.toString('latin1', 0, await files.read(ino, offset, into));
}

/** Puts an inode in a state that would take too long to reach, or that only damage can. */
function forge(files, ino, fields) {
  return files.transact('shrink', (change) =>
    change.aru.put(inodeKey(ino), encodeInode({ ...change.load(ino), ...fields })),
  );
}

test('what the caches can answer makes no promise', withFiles, async (t, files) => {
  const { ino, handle } = await create(files, 'f', 'data');
  t.is(files.lookup(rootId, 'f').ino, ino);
  t.is(files.lookup(rootId, 'absent'), undefined);
  t.is(files.getxattr(ino, 'security.capability'), undefined);
  t.is(files.write(handle, 'append', Buffer.from('!')), 1);
  t.is(files.getattr(ino).size, 5);
  t.is(files.read(ino, 0, Buffer.alloc(9)), 5);
});

test('a fresh pool mounted read-only has an empty root', async (t) => {
  const { host, disks } = await formatDisks({});
  const { files } = await host.clock.run(SimulatedPool.mount(host, [disks[0].reopened()], { readOnly: true }));
  const work = async () => {
    t.like(await files.getattr(rootId), { mode: S_IFDIR | 0o755, nlink: 2 });
    t.deepEqual(
      (await files.readdir(rootId, 0, 9)).map(({ name }) => name),
      ['.', '..'],
    );
    await fails(t, 'EROFS', () => files.mkdir(rootId, 'd', 0o755, root));
    await fails(t, 'EROFS', () => files.open(rootId, O_RDWR));
    await files.close();
  };
  await host.clock.run(work());
});

test('names and targets are bytes, up to their limits', withFiles, async (t, files) => {
  const name = '\xff\n'.padEnd(255, '\x80');
  const { ino } = await files.symlink(rootId, name, 'x'.repeat(4095), root);
  t.is((await files.readlink(ino)).length, 4095);
  t.is(await files.pathOf(ino), `/${name}`);
  await fails(t, 'ENAMETOOLONG', () => files.lookup(rootId, name + 'x'));
  await fails(t, 'ENAMETOOLONG', () => files.symlink(rootId, 'l', 'x'.repeat(4096), root));
  await fails(t, 'EINVAL', () => files.mkdir(rootId, 'a/b', 0o755, root));
  await fails(t, 'EEXIST', () => files.mkdir(rootId, '..', 0o755, root));
  await fails(t, 'ENOTDIR', () => files.lookup(ino, 'x'));
  await fails(t, 'EINVAL', () => files.mknod(rootId, 'd', S_IFDIR, 0, root));
  t.is((await files.mknod(rootId, 'tty', S_IFCHR | 0o600, 0xfff00401, root)).rdev, 0xfff00401);
});

test('a listing meets each surviving entry once while entries are deleted and renamed', withFiles, async (t, files) => {
  const names = Array.from({ length: 60 }, (_, index) => `f${index}`);
  for (const name of names) await files.mknod(rootId, name, S_IFREG, 0, root);
  const seen = [];
  for (
    let offset = 0, batch;
    (batch = await files.readdirPlus(rootId, offset, 7)).length > 0;
    offset = batch.at(-1).next
  ) {
    for (const { name, ino, attributes } of batch) {
      t.is(attributes.ino, ino);
      if (seen.push(name) <= 2) continue;
      await (ino % 2 ? files.unlink(rootId, name) : files.rename(rootId, name, rootId, `${name}.old`, 0));
    }
  }
  t.deepEqual(seen, ['.', '..', ...names]);
});

test('a file knows a path whichever of its names goes', withFiles, async (t, files, pool) => {
  const { ino } = await create(files, 'a');
  const directory = await files.mkdir(rootId, 'd', 0o755, root);
  await files.link(ino, directory.ino, 'b');
  await files.link(ino, directory.ino, 'c');
  await files.unlink(rootId, 'a');
  await files.rename(directory.ino, 'c', rootId, 'e', 0);
  await files.unlink(directory.ino, 'b');
  t.is(await files.pathOf(ino), '/e');
  await walk(pool.journal);

  await forge(files, ino, { nlink: maxFileLinks });
  await fails(t, 'EMLINK', () => files.link(ino, rootId, 'more'));
});

test('a directory cannot move into itself, and a forged cycle ends', withFiles, async (t, files) => {
  const outer = await files.mkdir(rootId, 'outer', 0o755, root);
  const inner = await files.mkdir(outer.ino, 'inner', 0o755, root);
  await files.mkdir(rootId, 'other', 0o755, root);
  await fails(t, 'EINVAL', () => files.rename(rootId, 'outer', inner.ino, 'x', 0));
  await fails(t, 'EINVAL', () => files.rename(outer.ino, 'inner', rootId, 'outer', RENAME_EXCHANGE));
  await fails(t, 'EINVAL', () => files.rename(rootId, 'outer', rootId, 'x', 8));
  t.is((await files.lookup(inner.ino, '..')).ino, outer.ino);

  await forge(files, outer.ino, { parent: outer.ino });
  t.is(await files.pathOf(inner.ino), undefined);
  await fails(t, 'EIO', () => files.rename(rootId, 'other', inner.ino, 'x', 0));
});

test('a file without a name lives until its last reference goes', withFiles, async (t, files, pool) => {
  const { ino, handle } = await create(files, 'f', 'kept');
  files.retain(ino);
  files.retain(ino);
  await files.unlink(rootId, 'f');
  files.release(handle);
  files.forget(ino, 1);
  t.is(await textOf(files, ino), 'kept');
  t.is((await files.lookup(ino, '.')).nlink, 0);
  await fails(t, 'ENOENT', () => files.link(ino, rootId, 'back'));
  files.forget(ino, 1);
  await pool.journal.owner.deleting();
  await fails(t, 'ESTALE', () => files.lookup(ino, '.'));
});

test('files that were open and unlinked at a crash are freed by the next mount', async (t) => {
  const before = await SimulatedPool.create();
  await before.run(async () => {
    for (let index = 0; index < 200; index++) {
      await create(before.files, 'f', 'x'.repeat(5000));
      await before.files.unlink(rootId, 'f');
    }
    await before.files.syncAll();
    t.is((await walk(before.journal)).orphans.size, 200);
  });
  const { journal, files, host } = await before.crash();
  const work = async () => {
    await sleep(host.clock, 10_000);
    t.deepEqual(findLeaks(await walk(journal)), []);
    t.true((await files.mkdir(rootId, 'd', 0o755, root)).generation > before.journal.epoch);
  };
  await host.clock.run(work());
});

test('reference counts are exact, far apart and past 16 bits', (t) => {
  const counts = new ReferenceCounts();
  const far = 2 ** 47 + 127;
  for (let count = 0; count < 70_000; count++) counts.add(far);
  counts.add(far - 1);
  t.false(counts.subtract(far, 69_999));
  t.true(counts.subtract(far, 1));
  t.false(counts.subtract(far, 1));
  t.deepEqual([counts.has(far), counts.has(far - 1), counts.has(127)], [false, true, false]);
});

test('a write sets the times, and a later utimens wins', async (t) => {
  const pool = await SimulatedPool.create();
  const { files } = pool;
  const old = { seconds: -5, nanos: 123_456_789 };
  const [written, restored] = await pool.run(async () => {
    const [a, b] = [await create(files, 'written'), await create(files, 'restored')];
    const created = await files.getattr(a.ino);
    await sleep(pool.host.clock, 2000);
    for (const { handle } of [a, b]) await files.write(handle, 0, Buffer.from('data'));
    t.true((await files.getattr(a.ino)).mtime.seconds > created.mtime.seconds);
    await files.setattr(b.ino, { size: 2, mtime: old, atime: { seconds: 2 ** 62, nanos: 5 } });
    return [await files.getattr(a.ino), await files.getattr(b.ino)];
  });
  t.like(restored, { mtime: old, atime: { seconds: maxSeconds, nanos: 0 }, size: 2, blocks: 1 });
  const after = await pool.remount();
  t.deepEqual(await after.run(() => after.files.getattr(written.ino)), written);
  t.deepEqual(await after.run(() => after.files.getattr(restored.ino)), restored);
});

test('access times follow the rule of relatime', withFiles, async (t, files, pool) => {
  const at = (seconds) => ({ seconds, nanos: 0 });
  t.false(isAtimeDue({ atime: at(10), mtime: at(5), ctime: at(5) }, at(86_000)));
  t.true(isAtimeDue({ atime: at(10), mtime: at(5), ctime: at(5) }, at(87_000)));
  t.true(isAtimeDue({ atime: at(10), mtime: at(5), ctime: at(11) }, at(12)));

  const { ino } = await create(files, 'f', 'data');
  await sleep(pool.host.clock, 2000);
  await textOf(files, ino);
  const read = await files.getattr(ino);
  t.true(read.atime.seconds > read.ctime.seconds);
  await sleep(pool.host.clock, 2000);
  await textOf(files, ino);
  t.deepEqual(await files.getattr(ino), read);
});

test('a crash leaves no size that covers unwritten data, and a renamed file is whole', async (t) => {
  const pool = await SimulatedPool.create();
  const [chmodded, renamed] = await pool.run(async () => {
    const made = [await create(pool.files, 'a', 'unsynced'), await create(pool.files, 'b', 'renamed')];
    await pool.files.setattr(made[0].ino, { mode: 0o600 });
    await pool.files.rename(rootId, 'b', rootId, 'c', 0);
    await pool.files.fsyncDirectory();
    return made;
  });
  const after = await pool.crash();
  t.true(['', 'unsynced'].includes(await after.run(() => textOf(after.files, chmodded.ino))));
  t.is(await after.run(() => textOf(after.files, renamed.ino)), 'renamed');
});

test('a sparse file has holes, up to the largest size', withFiles, async (t, files) => {
  const { ino, handle } = await create(files, 'f', 'head');
  const far = 5 * 2 ** 40;
  await files.write(handle, far, Buffer.from('tail'));
  for (const settle of [() => {}, () => files.fsync(ino)]) {
    await settle();
    t.like(await files.getattr(ino), { size: far + 4, blocks: 1 });
    t.is(await textOf(files, ino, far - 2), '\0\0tail');
    t.deepEqual(
      await Promise.all([files.seek(ino, 0, 'hole'), files.seek(ino, 4, 'data'), files.seek(ino, far, 'hole')]),
      [4, far, far + 4],
    );
  }
  await fails(t, 'ENXIO', () => files.seek(ino, far + 4, 'hole'));
  await files.setattr(ino, { size: 2 });
  await files.setattr(ino, { size: maxFileBytes });
  await fails(t, 'ENXIO', () => files.seek(ino, 2, 'data'));
  t.is(await textOf(files, ino), 'he'.padEnd(100, '\0'));
  t.is(await files.write(handle, maxFileBytes - 1, Buffer.from('ab')), 1);
  await fails(t, 'EFBIG', () => files.write(handle, 'append', Buffer.from('c')));
  await fails(t, 'EFBIG', () => files.setattr(ino, { size: 2 ** 63 }));
  await files.fsync(ino);
  t.is(await textOf(files, ino, maxFileBytes - 2), '\0a');
});

test('fallocate extends, punches, zeroes and checks for room', withFiles, async (t, files) => {
  const { ino } = await create(files, 'f', 'abcdef');
  await files.fallocate(ino, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 4, 100);
  t.is(await textOf(files, ino), 'abcd\0\0');
  await files.fallocate(ino, FALLOC_FL_KEEP_SIZE, 0, MiB);
  await files.fallocate(ino, FALLOC_FL_ZERO_RANGE, 3, 4);
  await files.fallocate(ino, 0, 0, 8);
  t.is(await textOf(files, ino), 'abc\0\0\0\0\0');
  await fails(t, 'ENOSPC', () => files.fallocate(ino, 0, 0, 1024 * MiB));
  await fails(t, 'ENOTSUP', () => files.fallocate(ino, FALLOC_FL_PUNCH_HOLE, 0, 1));
  await fails(t, 'ENOTSUP', () => files.fallocate(ino, 8, 0, 4096));
  await fails(t, 'EINVAL', () => files.fallocate(ino, 0, 0, 0));
});

test('a setgid directory passes on its group', withFiles, async (t, files) => {
  const user = { uid: 7, gid: 8, umask: 0o027 };
  t.like(await files.mkdir(rootId, 'plain', 0o777, user), { uid: 7, gid: 8, mode: S_IFDIR | 0o750 });
  await files.setattr(rootId, { mode: 0o2777, gid: 99 });
  t.like(await files.mkdir(rootId, 'd', 0o777, user), { gid: 99, mode: S_IFDIR | 0o2750 });
  t.like(await files.mknod(rootId, 'f', S_IFREG | 0o666, 0, user), { gid: 99, mode: S_IFREG | 0o640 });
});

test('changing a file drops its privileges', withFiles, async (t, files) => {
  const { ino, handle } = await create(files, 'f');
  const data = Buffer.from('x');
  const stranger = { uid: 7, mayKeepSetId: () => false, isInGroup: () => false };
  const cases = [
    [0o6755, 0o0755, () => files.write(handle, 0, data, { killSuidGid: true })],
    [0o6745, 0o2745, () => files.write(handle, 0, data, { killSuidGid: true })],
    [0o6755, 0o6755, () => files.write(handle, 0, data)],
    [0o6755, 0o0755, () => files.setattr(ino, { uid: 5 })],
    [0o6755, 0o0755, () => files.setattr(ino, {})],
    [0o6755, 0o6755, () => files.setattr(ino, { size: 0 })],
    [0o6755, 0o0755, () => files.setattr(ino, { size: 0, killSuidGid: true })],
    [0o6745, 0o0745, () => files.write(handle, 0, data, { killSuidGid: true, requester: stranger })],
    [0o6745, 0o0745, () => files.setattr(ino, { size: 0, killSuidGid: true, requester: stranger })],
    [0o6745, 0o0745, () => files.fallocate(ino, 0, 0, 1, stranger)],
  ];
  for (const [before, after, change] of cases) {
    await files.setxattr(ino, 'security.capability', 'caps', 0);
    await files.setattr(ino, { mode: before });
    t.is(await files.getxattr(ino, 'security.capability'), 'caps');
    await change();
    t.is((await files.getattr(ino)).mode & 0o7777, after, String(change));
    t.is(await files.getxattr(ino, 'security.capability'), undefined);
  }
});

test('xattrs keep their flags and limits, and go with their file', withFiles, async (t, files, pool) => {
  const { ino, handle } = await create(files, 'f');
  const large = '0123456789abcde\xff'.repeat(4096);
  const longName = 'user.'.padEnd(255, 'n');
  await files.setxattr(ino, longName, large, XATTR_CREATE);
  await files.setxattr(ino, 'trusted.empty', '', 0);
  t.true((await files.getxattr(ino, longName)) === large);
  t.is(await files.getxattr(ino, 'trusted.empty'), '');
  t.deepEqual(await files.listxattr(ino, 0), ['trusted.empty', longName]);
  t.deepEqual(await files.listxattr(ino, 1000), [longName]);
  await fails(t, 'EEXIST', () => files.setxattr(ino, longName, '', XATTR_CREATE));
  await fails(t, 'ENODATA', () => files.setxattr(ino, 'user.new', '', XATTR_REPLACE));
  await fails(t, 'ENODATA', () => files.removexattr(ino, 'user.new'));
  await fails(t, 'ERANGE', () => files.setxattr(ino, longName + 'n', '', 0));
  await fails(t, 'E2BIG', () => files.setxattr(ino, 'user.new', large + 'x', 0));
  await fails(t, 'ENOSPC', () => files.setxattr(ino, 'user.new', large, 0));
  await fails(t, 'ENOTSUP', () => files.setxattr(ino, 'other.name', '', 0));
  await files.setxattr(ino, longName, large.slice(0, 4097), XATTR_REPLACE);
  await walk(pool.journal);
  files.release(handle);
  await files.unlink(rootId, 'f');
  t.is((await walk(pool.journal)).named.size, 1);
});

test('user.o_dur takes the usual words, and is inherited', withFiles, async (t, files) => {
  for (const [value, stored] of [
    ['No', '0'],
    ['TRUE', '1'],
    ['off\n', '0'],
    ['yes\0', '1'],
    ['0', '0'],
    [' On ', '1'],
  ]) {
    await files.setxattr(rootId, oDurXattr, value, 0);
    t.is(await files.getxattr(rootId, oDurXattr), stored);
  }
  for (const value of ['', '2', 'maybe']) await fails(t, 'EINVAL', () => files.setxattr(rootId, oDurXattr, value, 0));
  const directory = await files.mkdir(rootId, 'd', 0o755, root);
  const { ino } = await create(files, 'f', '', { parent: directory.ino });
  t.deepEqual(await files.listxattr(ino, 0), [oDurXattr]);
  await files.removexattr(ino, oDurXattr);
  t.is(await files.getxattr(ino, oDurXattr), undefined);
});

test('O_DUR data goes to the logs, by flag or by xattr', withFiles, async (t, files, pool) => {
  const text = 'x'.repeat(300_000);
  const loggedAfter = async ({ ino }) => (await files.fsync(ino), pool.journal.admin.status().logs.oDurBytes);
  t.is(await loggedAfter(await create(files, 'plain', text)), 0);
  t.true((await loggedAfter(await create(files, 'flagged', text, { flags: O_DUR }))) >= text.length);
  await files.setxattr(rootId, oDurXattr, '1', 0);
  t.true((await loggedAfter(await create(files, 'marked', text))) >= 2 * text.length);
});
