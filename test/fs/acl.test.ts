import test from 'ava';
import fc from 'fast-check';
import { S_IFREG } from '../../fs/base/modes.js';
import { aclWithMode, decodeAcl, encodeAcl, modeOfAcl, Tag } from '../../fs/records/acl.js';
import { accessAclXattr, defaultAclXattr } from '../../fs/records/xattr.js';
import { rootId } from '../../journal/api/keys.js';
import { root, withFiles } from '../support/simulated-pool.js';

const noId = 2 ** 32 - 1;
const entry = (tag, permissions, id = noId) => ({ tag, permissions, id });
const plain = (owner, group, other) => [
  entry(Tag.owner, owner),
  entry(Tag.owningGroup, group),
  entry(Tag.other, other),
];
const extended = (owner, mask, other) => [
  entry(Tag.owner, owner),
  entry(Tag.user, 7, 1000),
  entry(Tag.owningGroup, 4),
  entry(Tag.mask, mask),
  entry(Tag.other, other),
];

test('the wire form is the one of Linux', (t) => {
  const hex = Buffer.from(encodeAcl(plain(6, 4, 0)), 'latin1').toString('hex');
  t.is(hex, '02000000' + '01000600ffffffff' + '04000400ffffffff' + '20000000ffffffff');
});

test('an invalid ACL is refused', (t) => {
  const [owner, user, group, mask, other] = extended(7, 7, 7);
  const invalid = [
    [owner, group],
    [group, owner, other],
    [owner, owner, group, other],
    [owner, user, group, other],
    [owner, group, user, mask, other],
    [owner, entry(Tag.user, 7), group, mask, other],
    [owner, group, entry(Tag.other, 8)],
    [owner, group, other, entry(0x40, 0)],
  ];
  for (const acl of invalid) t.throws(() => decodeAcl(encodeAcl(acl)), { code: 'EINVAL' });
  t.throws(() => decodeAcl(encodeAcl(plain(7, 7, 7)).slice(0, -1)), { code: 'EINVAL' });
  t.throws(() => decodeAcl('\x03' + encodeAcl(plain(7, 7, 7)).slice(1)), { code: 'EINVAL' });
});

test('any mode survives a trip through an ACL', (t) => {
  const shapes = fc.constantFrom(plain(1, 2, 3), extended(1, 2, 3));
  const property = fc.property(shapes, fc.nat(0o777), (acl, mode) => {
    t.is(modeOfAcl(decodeAcl(encodeAcl(aclWithMode(acl, mode)))), mode);
  });
  fc.assert(property, { seed: 1 });
});

test('the access ACL and the mode follow each other', withFiles, async (t, files) => {
  const { ino } = await files.mknod(rootId, 'f', S_IFREG | 0o2600, 0, root);
  await files.setxattr(ino, accessAclXattr, encodeAcl(extended(6, 5, 1)), 0);
  t.is((await files.getattr(ino)).mode, S_IFREG | 0o2651);
  await files.setattr(ino, { mode: 0o2720 });
  t.deepEqual(decodeAcl(await files.getxattr(ino, accessAclXattr)), extended(7, 2, 0));

  await files.setxattr(ino, accessAclXattr, encodeAcl(plain(4, 4, 4)), 0, true);
  t.is((await files.getattr(ino)).mode, S_IFREG | 0o444);
  t.deepEqual(await files.listxattr(ino, 0), []);
  await t.notThrowsAsync(async () => files.removexattr(ino, accessAclXattr));
  await t.throwsAsync(async () => files.setxattr(ino, defaultAclXattr, encodeAcl(plain(7, 7, 7)), 0), {
    code: 'EACCES',
  });
});

test('a default ACL is inherited in place of the umask', withFiles, async (t, files) => {
  const caller = { ...root, umask: 0o077 };
  const inherited = encodeAcl(extended(7, 7, 5));
  await files.setxattr(rootId, defaultAclXattr, inherited, 0);

  const file = await files.mknod(rootId, 'f', S_IFREG | 0o666, 0, caller);
  t.is(file.mode & 0o777, 0o664);
  t.deepEqual(decodeAcl(await files.getxattr(file.ino, accessAclXattr)), extended(6, 6, 4));
  t.is(await files.getxattr(file.ino, defaultAclXattr), undefined);
  const directory = await files.mkdir(rootId, 'd', 0o777, caller);
  t.is(directory.mode & 0o777, 0o775);
  t.is(await files.getxattr(directory.ino, defaultAclXattr), inherited);
  t.deepEqual(await files.listxattr((await files.symlink(rootId, 'l', 'f', caller)).ino, 0), []);

  await files.removexattr(rootId, defaultAclXattr);
  t.is((await files.mknod(rootId, 'g', S_IFREG | 0o666, 0, caller)).mode & 0o777, 0o600);
});
