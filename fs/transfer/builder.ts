// Carries out the orders of a stream on the live records of a frozen volume. A stream is untrusted:
// - an order can name only inodes of this volume, and leaves their counts and their records in step;
// - what no single order can tell, that every inode ends up under the root, is checked at the end.
// Orders can be carried out again from any earlier point. An inode without a name has the parent 0.
import { Id, rootId } from '../../journal/api/keys.js';
import { maxListBytes } from '../../journal/api/logical-disk.js';
import { present } from '../../journal/api/past.js';
import { Bytes } from '../../layout/base/packing.js';
import { rootOf, localOf, isVolumeRoot, inoIn, snapshotsName } from '../base/inos.js';
import { maxTargetBytes } from '../base/limits.js';
import { isDirectory, isRegular, isKnownType, typeOf, isSymlink, isDevice } from '../base/modes.js';
import { Ino } from '../base/types.js';
import { setOwnBackref, addBackref, countEntry, discountEntry, nowhere, forgetPlace } from '../ops/backrefs.js';
import { findDirent, quote, putDirent, deleteDirent } from '../ops/directory.js';
import { setXattr } from '../ops/xattrs.js';
import { setFileFlags } from '../records/file-flags.js';
import { storedInode, Inode, newInode } from '../records/inode.js';
import { targetKey } from '../records/keys.js';
import { deleteAllXattrs } from '../records/xattr.js';
import { Transaction } from '../state/transaction.js';
import { Workshop } from '../volumes/workshop.js';
import { InvalidStream, Order, InodeOrder } from './orders.js';

const maxDepth = 65_536;

function ensure(condition: unknown, why: string): asserts condition {
  if (!condition) throw new InvalidStream(why);
}

export class Builder {
  /** Not the mount's own, since an NFS handle may name a file that had the number in this mount. */
  private generation: number | undefined;

  constructor(
    private readonly shop: Workshop,
    private readonly volume: number,
    /** The local part of the snapshot's id. */
    private readonly limit: number,
  ) {}

  async carryOut(order: Order, data: Buffer): Promise<void> {
    const { shop, volume } = this;
    const ino = this.inoOf(order.local);
    if (order.kind === 'data') return shop.step(() => this.write(ino, order.offset, data));
    await shop.changeInside(volume, 'grow', (transaction) => {
      const inode = shop.inodes.find(transaction.aru, ino);
      if (order.kind === 'inode') this.define(transaction, ino, inode, order);
      else if (order.kind === 'link') this.link(transaction, inode, order.name, this.inoOf(order.child));
      else if (order.kind === 'unlink' && inode) this.unlink(transaction, inode, order.name);
      else if (order.kind === 'erase' && inode) this.erase(transaction, inode);
      else if (order.kind === 'hole')
        transaction.aru.cut(
          this.requireRange(inode, order.offset, order.length),
          order.offset,
          order.offset + order.length,
        );
    });
  }

  /** `since` is what the volume is frozen at. */
  async check(since: Id): Promise<void> {
    const { shop } = this;
    const { disk } = shop.inodes;
    await shop.step(() => ensure(isDirectory(storedInode(disk, rootOf(this.volume))?.mode ?? 0), 'it has no root'));
    for await (const ino of shop.idsIn(shop.past.between(since, present))) {
      await shop.step(() => {
        let inode = storedInode(disk, ino);
        if (inode) this.inoOf(localOf(ino));
        for (let depth = 0; inode && !isVolumeRoot(inode.ino); depth++) {
          ensure(inode.parent !== 0 && depth < maxDepth, `inode ${localOf(ino)} does not lie under the root`);
          // A directory is checked itself if it has changed, as a new one has.
          if (!isDirectory(inode.mode) || (inode.parent > since && inode.parent < ino)) return;
          inode = storedInode(disk, inode.parent);
        }
      });
    }
  }

  private inoOf(local: number): Ino {
    ensure(local >= rootId && local < this.limit, `inode ${local} cannot be in its snapshot`);
    return inoIn(this.volume, local);
  }

  private requireRange(inode: Inode | undefined, offset: number, length: number): Ino {
    ensure(inode && isRegular(inode.mode) && offset + length <= inode.size, 'it has data outside any file');
    return inode.ino;
  }

  private write(ino: Ino, offset: number, data: Buffer): void {
    const { disk } = this.shop.inodes;
    this.requireRange(storedInode(disk, ino), offset, data.length);
    if (data.length > 0) disk.write(ino, offset, data, false, 'grow');
  }

  private define(transaction: Transaction, ino: Ino, old: Inode | undefined, order: InodeOrder): void {
    const { aru, inodes } = transaction;
    const { mode, size, target } = order;
    ensure(isKnownType(typeOf(mode)) && typeOf(mode) === typeOf(old?.mode ?? mode), 'an inode has the wrong type');
    ensure(!isDirectory(mode) || old?.nlink !== 0, 'it changes a deleted directory');
    ensure(
      isSymlink(mode) ? target !== '' && target.length <= maxTargetBytes && !target.includes('\0') : target === '',
      'a symlink has no valid target',
    );

    const bare = old ?? {
      ...newInode(ino, (this.generation ??= inodes.disk.randomBytes(4).readUInt32LE()), mode, order, order.mtime),
      nlink: isDirectory(mode) ? 2 : 0,
    };
    if (old && isRegular(mode) && (order.isNew || size < old.size)) aru.cut(ino, order.isNew ? 0 : size, maxListBytes);
    if (isSymlink(mode)) aru.put(targetKey(ino), target);
    deleteAllXattrs(aru, bare);
    inodes.save(aru, { ...bare, xattrBytes: 0, flags: 0 });
    for (const [name, value] of order.xattrs) setXattr(transaction, ino, name, value, 0, false);

    const inode = transaction.load(ino);
    const { uid, gid, atime, mtime, ctime, birth } = order;
    setFileFlags(inode, order.fileFlags, { uid: 0 });
    Object.assign(inode, { mode, uid, gid, atime, mtime, ctime, birth, rdev: isDevice(mode) ? order.rdev : 0 });
    if (!isDirectory(mode)) inode.size = isRegular(mode) ? size : target.length;
    inodes.save(aru, inode);
  }

  private erase({ aru, orphans }: Transaction, inode: Inode): void {
    ensure(
      !isVolumeRoot(inode.ino) && inode.parent === 0 && !(isDirectory(inode.mode) && inode.size > 0),
      'it erases what is in use',
    );
    orphans.erase(aru, inode);
  }

  private link({ aru, inodes }: Transaction, directory: Inode | undefined, name: Bytes, ino: Ino): void {
    const inode = inodes.find(aru, ino);
    ensure(
      directory?.nlink && isDirectory(directory.mode) && inode && ino !== directory.ino && !isVolumeRoot(ino),
      'a name leads nowhere',
    );
    const existing = findDirent(aru, directory.ino, name);
    if (existing) return ensure(existing.ino === ino, `it has the name ${quote(name)} twice`);
    ensure(name !== snapshotsName || !isVolumeRoot(directory.ino), `it has a file named ${snapshotsName}`);
    const link = { parent: directory.ino, name, ino, type: typeOf(inode.mode), position: directory.nextPosition++ };
    putDirent(aru, link);
    if (isDirectory(inode.mode)) {
      ensure(inode.parent === 0 && inode.nlink > 0, 'a directory has two names');
      setOwnBackref(inode, link);
    } else addBackref(aru, inode, link);
    countEntry(directory, inode);
    for (const it of [directory, inode]) inodes.save(aru, it);
  }

  private unlink({ aru, inodes }: Transaction, directory: Inode, name: Bytes): void {
    const link = findDirent(aru, directory.ino, name);
    if (!link) return;
    const inode = inodes.load(aru, this.inoOf(localOf(link.ino)));
    ensure(inode.ino === link.ino, 'it removes a volume');
    deleteDirent(aru, link);
    discountEntry(directory, inode);
    if (!isDirectory(inode.mode)) inode.nlink--;
    if (isDirectory(inode.mode) || inode.nlink === 0) setOwnBackref(inode, nowhere);
    else forgetPlace(aru, inode, link);
    for (const it of [directory, inode]) inodes.save(aru, it);
  }
}
