// The codecs of fs/: what is encoded comes back, and nothing else gets past a decoder but a clear refusal.
import test from 'ava';
import fc from 'fast-check';
import * as links from '../../fs/records/dirent.js';
import { maxFileBytes, maxSeconds } from '../../fs/base/limits.js';
import { isDevice, isDirectory, S_IFBLK, S_IFDIR, S_IFIFO, S_IFLNK, S_IFREG } from '../../fs/base/modes.js';
import { decodeAcl } from '../../fs/records/acl.js';
import { decodeInode, encodeInode, newInode } from '../../fs/records/inode.js';
import { decodeXattrHead, encodeXattrHead } from '../../fs/records/xattr.js';
import { DozeError } from '../../layout/base/errors.js';
import { maxId } from '../../layout/format/anchor.js';

const settings = { seed: 1, numRuns: 1000 };
const upTo = (max) => fc.oneof(fc.nat(3), fc.integer({ min: 0, max }));
const bytes = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array).toString('latin1'));
const time = fc.oneof(
  fc.constant({ seconds: 1, nanos: 0 }),
  fc
    .tuple(fc.integer({ min: -maxSeconds, max: maxSeconds }), fc.nat(999_999_999))
    .map(([seconds, nanos]) => ({ seconds, nanos })),
);
const inodes = fc
  .record({
    mode: fc.tuple(fc.constantFrom(S_IFREG, S_IFDIR, S_IFLNK, S_IFBLK, S_IFIFO), fc.nat(0o7777)).map(([a, b]) => a | b),
    generation: upTo(2 ** 40),
    nlink: upTo(2 ** 32 - 1),
    uid: upTo(2 ** 32 - 1),
    gid: upTo(2 ** 32 - 1),
    parent: upTo(maxId),
    position: upTo(2 ** 52),
    size: upTo(maxFileBytes),
    storedBytes: upTo(maxFileBytes),
    nextPosition: upTo(2 ** 52),
    rdev: upTo(2 ** 32 - 1),
    xattrBytes: upTo(1 << 17),
    flags: upTo(1023),
    birth: fc.option(time, { nil: undefined }),
    atime: time,
    mtime: time,
    ctime: time,
  })
  .map((it) => ({
    ...it,
    ino: 7,
    rdev: isDevice(it.mode) ? it.rdev : 0,
    nextPosition: isDirectory(it.mode) ? it.nextPosition : 0,
  }));
const entries = fc
  .record({
    name: bytes({ minLength: 1, maxLength: 255 }).filter(links.isValidName),
    parent: fc.integer({ min: 1, max: maxId }),
    ino: fc.integer({ min: 2, max: maxId }),
    type: fc.constantFrom(4, 8, 10),
    position: fc.integer({ min: 2, max: 2 ** 52 }),
  })
  .map((link) => ({ ...link }));

test('an inode comes back', (t) => {
  fc.assert(
    fc.property(inodes, (inode) => void t.deepEqual(decodeInode(7, encodeInode(inode)), inode)),
    settings,
  );
});

test('a usual inode takes at most 32 bytes', (t) => {
  const inode = newInode(1_000_000, 9, S_IFREG | 0o644, { uid: 1000, gid: 1000 }, { seconds: 2e9, nanos: 999_999_999 });
  t.true(
    encodeInode({ ...inode, nlink: 1, parent: 999_000, position: 900, size: 9000, storedBytes: 9000 }).length <= 32,
  );
});

test('a link comes back from each of its records', (t) => {
  const property = fc.property(entries, (link) => {
    const { parent, position } = link;
    t.deepEqual(links.decodeName(parent, link.name, links.encodeName(link)), link);
    t.deepEqual(links.decodePosition(parent, position, links.encodePosition(link)), link);
    t.deepEqual(links.decodeParentKey(links.encodeParentKey(link.ino, link)), { parent, position });
  });
  fc.assert(property, settings);
});

const decoders = [
  ['inode', inodes.map(encodeInode), (value) => decodeInode(7, value)],
  ['name', entries.map(links.encodeName), (value) => links.decodeName(1, 'a', value)],
  ['position', entries.map(links.encodePosition), (value) => links.decodePosition(1, 2, value)],
  ['parent', entries.map((link) => links.encodeParentKey(7, link)), links.decodeParentKey],
  ['xattr', bytes({}).map(encodeXattrHead), decodeXattrHead],
];

for (const [name, records, decode] of decoders) {
  test(`a damaged ${name} record is decoded or gives EIO`, (t) => {
    const property = fc.property(records, fc.nat(), fc.nat(3), bytes({ maxLength: 12 }), (record, place, cut, junk) => {
      const at = place % record.length;
      t.throws(() => decode(record.slice(0, at)), { code: 'EIO' });
      t.throws(() => decode(record + '\0'), { code: 'EIO' });
      try {
        decode(record.slice(0, at) + junk + record.slice(at + cut));
      } catch (error) {
        t.true(error instanceof DozeError && error.code === 'EIO');
      }
    });
    fc.assert(property, settings);
  });
}

test('junk is not an ACL', (t) => {
  const property = fc.property(bytes({ minLength: 1, maxLength: 80 }), (junk) => {
    t.throws(() => decodeAcl('\x02\0\0\0' + junk), { code: 'EINVAL' });
  });
  fc.assert(property, settings);
});
