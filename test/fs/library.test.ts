// The library, on real image files.
import test from 'ava';
import { constants, rmSync } from 'node:fs';
import * as nodeFs from 'node:fs/promises';
import { join } from 'node:path';
import * as library from '../../fs/index.js';
import { Random } from '../support/random.js';
import { scratchFolder } from '../support/scratch.js';

const { DozeError, format, O_DUR, open } = library;
const sizeBytes = 64 << 20;

async function newPool(t, names = ['a.img'], options = {}) {
  const folder = scratchFolder(t);
  const paths = names.map((name) => join(folder, name));
  await format(paths, { sizeBytes, ...options });
  const reopen = async (options, disks = paths) => {
    const pool = await open(disks, { warn: (message) => t.log(message), ...options });
    t.teardown(() => pool.close());
    return pool;
  };
  return { pool: await reopen(), paths, reopen };
}

const textOf = async (pool, path) => String(await pool.readFile(path));

test('the entry point exports only what is documented', (t) => {
  t.deepEqual(Object.keys(library).sort(), ['DozeError', 'O_DUR', 'format', 'open']);
});

test.serial('a tree survives closing, with the disks in any order', async (t) => {
  const { pool, paths, reopen } = await newPool(t, ['a.img', 'b.img']);
  const large = new Random(1).bytes(5_000_001);
  await pool.mkdir('/städte');
  await pool.writeFile('städte/東京', large, 0o600);
  await pool.link('/städte/東京', '/hard');
  await pool.symlink('städte/../städte', '/soft');
  await pool.writeFile(Buffer.from([0xff]), 'bytes');
  await pool.setXattr('/hard', 'user.note', 'kept');
  await pool.close();
  await t.throwsAsync(pool.stat('/'), { code: 'EBADF' });

  const again = await reopen({ readOnly: true }, paths.toReversed());
  t.true(large.equals(await again.readFile('/soft/東京')));
  t.like(await again.stat('/hard'), { type: 'file', nlink: 2, size: large.length, mode: constants.S_IFREG | 0o600 });
  t.like(await again.lstat('/soft'), { type: 'symlink' });
  t.is(await again.readlink('/soft'), 'städte/../städte');
  t.deepEqual(await again.readdir('/soft/'), ['東京']);
  t.deepEqual((await again.readdir('/', 'buffer')).at(-1), Buffer.from([0xff]));
  t.deepEqual(await again.listXattrs('/hard'), ['user.note']);
  t.is(String(await again.getXattr('/hard', 'user.note')), 'kept');
  await t.throwsAsync(again.unlink('/hard'), { code: 'EROFS' });
});

test.serial('errors carry a code and name the path', async (t) => {
  const { pool, paths } = await newPool(t);
  await pool.writeFile('/file', '');
  await pool.mkdir('/dir');
  await pool.symlink('loop', '/loop');
  await t.throwsAsync(pool.readFile('/dir/absent'), {
    instanceOf: DozeError,
    code: 'ENOENT',
    message: /"\/dir\/absent"/,
  });
  for (const [code, call] of [
    ['EISDIR', () => pool.readFile('/dir')],
    ['EISDIR', () => pool.writeFile('/dir', '')],
    ['EISDIR', () => pool.unlink('/dir')],
    ['ENOTDIR', () => pool.stat('/file/')],
    ['ENOTDIR', () => pool.mkdir('/file/below')],
    ['ENOTDIR', () => pool.rename('/file', '/new/')],
    ['ELOOP', () => pool.stat('/loop')],
    ['EEXIST', () => pool.mkdir('/')],
    ['EEXIST', () => pool.open('/file', 'wx')],
    ['EINVAL', () => pool.rmdir('/')],
    ['EINVAL', () => pool.open('/file', 'q')],
    ['EINVAL', () => pool.truncate('/file', -1)],
    ['EINVAL', () => pool.writeFile('/file', 5)],
    ['ENOENT', () => pool.stat('')],
  ]) {
    await t.throwsAsync(call, { code }, String(call));
  }
  await pool.close();
  await t.throwsAsync(format(paths), { code: 'EEXIST' });
});

test.serial('a file handle keeps a position, appends and outlives its name', async (t) => {
  const { pool } = await newPool(t);
  const file = await pool.open('/f', 'w+');
  await Promise.all([file.write('one '), file.write('two'), file.write('O', 0)]);
  const log = await pool.open('/f', constants.O_WRONLY | constants.O_APPEND | constants.O_DSYNC | O_DUR);
  await log.write(' three');
  await t.throwsAsync(log.read(Buffer.alloc(1)), { code: 'EBADF' });
  await log.close();
  await t.throwsAsync(log.write('late'), { code: 'EBADF' });
  t.is(await textOf(pool, '/f'), 'One two three');

  await pool.unlink('/f');
  await file.truncate(10);
  await file.sync();
  const into = Buffer.alloc(20);
  t.is(into.toString('utf8', 0, await file.read(into)), ' th');
  t.like(await file.stat(), { nlink: 0, size: 10 });
  await file.close();
});

test.serial('the changes of a group see each other', async (t) => {
  const { pool, reopen } = await newPool(t);
  await pool.writeFile('/log', 'buffered');
  await pool.atomically((group) => {
    group.mkdir('/d');
    group.writeFile('/d/new', 'a long first version');
    group.writeFile('/d/new', 'second');
    group.write('/d/new', '!');
    group.rename('/d/new', '/d/final');
    group.truncate('/log', 3);
    group.write('/log', '+');
    group.writeFile('/scratch', 'gone');
    group.unlink('/scratch');
  });
  await pool.close();
  const again = await reopen();
  t.deepEqual(await again.readdir('/'), ['log', 'd']);
  t.deepEqual([await textOf(again, '/d/final'), await textOf(again, '/log')], ['second!', 'buf+']);
});

test.serial('a group that fails changes nothing', async (t) => {
  const { pool } = await newPool(t);
  await pool.writeFile('/kept', 'old');
  const attempt = (last) =>
    pool.atomically((group) => {
      group.writeFile('/kept', 'new');
      group.mkdir('/d');
      return last(group);
    });
  await t.throwsAsync(
    attempt((group) => group.unlink('/absent')),
    { code: 'ENOENT', message: /absent/ },
  );
  await t.throwsAsync(
    attempt((group) => group.writeFile('/huge', Buffer.alloc(32 << 20))),
    { code: 'EFBIG' },
  );
  await t.throwsAsync(
    attempt(() => Promise.reject(new Error('changed my mind'))),
    { message: 'changed my mind' },
  );
  t.deepEqual(await pool.readdir('/'), ['kept']);
  t.is(await textOf(pool, '/kept'), 'old');

  let escaped;
  await pool.atomically((group) => void (escaped = group));
  t.throws(() => escaped.mkdir('/late'), { code: 'EINVAL' });
});

test.serial('half of a mirror opens only when asked to', async (t) => {
  const { pool, paths, reopen } = await newPool(t, ['a.img', 'b.img'], { mirror: true });
  await pool.writeFile('/f', 'twice');
  await pool.close();
  rmSync(paths[0]);
  await t.throwsAsync(open(paths[1]), { message: /degraded/ });
  t.is(await textOf(await reopen({ degraded: true }), '/f'), 'twice');
});

test('the options of node:fs mean the same here', async (t) => {
  const { pool, paths } = await newPool(t);
  const host = join(paths[0], '..');
  const habits = async (fs, at) => {
    await fs.mkdir(`${at}/a/b//c/`, { recursive: true, mode: '750' });
    await fs.mkdir(`${at}/a/b`, { recursive: true });
    await fs.writeFile(`${at}/a/f`, 'é', 'utf8');
    await fs.writeFile(`${at}/a/f`, '6869', { flag: 'a', encoding: 'hex', flush: true });
    await fs.writeFile(`${at}/a/f`, 'e!', { flag: 'r+' });
    await fs.writeFile(`${at}/a/g`, 'x', { mode: 0o600 });
    await fs.symlink('f', `${at}/a/s`);
    const refusals = [
      fs.writeFile(`${at}/a/f`, 'x', { flag: 'wx' }),
      fs.mkdir(`${at}/a/f`, { recursive: true }),
      fs.mkdir(`${at}/a/f/d`, { recursive: true }),
    ];
    return Promise.all([
      ...refusals.map((call) => call.catch((error) => error.code)),
      ...['b', 'b/c', 'f', 'g'].map(async (name) => (await fs.stat(`${at}/a/${name}`)).mode),
      ...['utf8', { encoding: 'base64' }, null, { flag: 'r' }].map((options) => fs.readFile(`${at}/a/s`, options)),
      ...['utf8', { encoding: 'buffer' }].map((options) => fs.readdir(`${at}/a/b`, options)),
      fs.readlink(`${at}/a/s`, 'buffer'),
    ]);
  };
  t.deepEqual(await habits(pool, ''), await habits(nodeFs, host));
});

test('an unknown option or a bad argument is refused, and changes nothing', async (t) => {
  const { pool, paths } = await newPool(t);
  await pool.writeFile('/f', 'kept');
  const file = await pool.open('/f', 'r+');
  for (const call of [
    () => format(`${paths[0]}.new`, { sizeBytes, mirrored: true }),
    () => format(`${paths[0]}.new`, { sizeBytes, mirror: 'no' }),
    () => format(5),
    () => open(paths, { readonly: true }),
    () => pool.writeFile('/f', 'x', { append: true }),
    () => pool.writeFile('/f', 'x', 'utf9'),
    () => pool.writeFile('/f', 'x', { mode: 'rw' }),
    () => pool.readFile('/f', { encoding: 5 }),
    () => pool.mkdir('/d', NaN),
    () => pool.mkdir('/d', { parents: true }),
    () => pool.rmdir('/d', { recursive: true }),
    () => pool.readdir('/', { withFileTypes: true }),
    () => pool.stat('/f', { bigint: true }),
    () => pool.open('/f', 1.5),
    () => pool.atomically(5),
    () => pool.atomically((group) => group.writeFile('/f', 'x', { append: true })),
    () => file.read(Buffer.alloc(9), 0, 4, 0),
    () => file.write(Buffer.from('xxxx'), 0, 2),
  ]) {
    await t.throwsAsync(call, { instanceOf: DozeError, code: 'EINVAL' }, String(call));
  }
  t.deepEqual([await pool.readdir('/'), await pool.readFile('/f', 'utf8')], [['f'], 'kept']);
});

test.serial('snapshots and volumes', async (t) => {
  const { pool } = await newPool(t);
  await pool.createVolume('/home');
  await pool.writeFile('/home/letter', 'first');
  t.is(await pool.createSnapshot('/home', 'früh'), 'früh');
  await pool.writeFile('/home/letter', 'second');
  const later = await pool.createSnapshot('/home');
  t.like(await pool.listSnapshots('/home'), [{ name: 'früh', heldBytes: 5 }, { name: later }]);
  t.is(await textOf(pool, '/home/.snapshots/früh/letter'), 'first');
  await t.throwsAsync(pool.writeFile('/home/.snapshots/früh/letter', 'x'), { code: 'EROFS' });
  await t.throwsAsync(pool.createSnapshot('/home/letter'), { code: 'EINVAL' });
  await t.throwsAsync(pool.rollback('/home', 'früh'), { code: 'ENOTEMPTY' });
  await pool.deleteSnapshot('/home', later);
  await pool.rollback('/home', 'früh');
  t.is(await textOf(pool, '/home/letter'), 'first');
  await t.throwsAsync(pool.deleteVolume('/home'), { code: 'ENOTEMPTY' });
  await pool.deleteSnapshot('/home', 'früh');
  await pool.deleteVolume('/home');
  t.deepEqual(await pool.readdir('/'), []);
});
