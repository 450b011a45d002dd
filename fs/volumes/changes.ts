// Says how two states of a volume differ, file by file.
import { keyOf, Id } from '../../journal/api/keys.js';
import { View, maxListBytes } from '../../journal/api/logical-disk.js';
import { Differences } from '../../journal/api/past.js';
import { Bytes } from '../../layout/base/packing.js';
import { isVolumeRoot } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { nowhere } from '../ops/backrefs.js';
import { linkAt, furtherLinksOf } from '../ops/directory.js';
import { Dirent } from '../records/dirent.js';
import { Inode, storedInode } from '../records/inode.js';
import { Kind, endOfKind } from '../records/keys.js';
import { Workshop } from './workshop.js';

export interface Change {
  readonly kind: 'added' | 'removed' | 'modified' | 'renamed';
  /** From the volume's root, with a slash in front. */
  readonly path: Bytes;
  readonly newPath?: Bytes;
}

/** A file that is open without a name is no part of a state. May wait. */
export function namedInode(view: View, ino: Ino): Inode | undefined {
  const inode = storedInode(view, ino);
  return inode?.nlink ? inode : undefined;
}

const linksOf = (view: View, inode: Inode | undefined): Dirent[] =>
  !inode || isVolumeRoot(inode.ino) ? [] : [linkAt(view, inode) ?? [], furtherLinksOf(view, inode.ino)].flat();

function pathIn(view: View, link: Dirent | undefined): Bytes {
  let path = '';
  for (
    let at = link;
    at;
    at = isVolumeRoot(at.parent) ? undefined : linkAt(view, storedInode(view, at.parent) ?? nowhere)
  )
    path = `/${at.name}${path}`;
  return path || '/';
}

const looksOf = ({ mode, uid, gid, size, mtime, flags }: Inode): string =>
  JSON.stringify([mode, uid, gid, size, mtime, flags]);

function hasNewData(differences: Differences, ino: Ino): boolean {
  for (let offset = 0; offset < maxListBytes;) {
    const { changes, next } = differences.rangesFrom(ino, offset);
    if (changes.length > 0) return true;
    offset = next;
  }
  return false;
}

/** What is in a renamed directory has not changed by that. May wait. */
function changesOf(older: View, newer: View, differences: Differences, ino: Ino): Change[] {
  const [before, after] = [namedInode(older, ino), namedInode(newer, ino)];
  const [oldLinks, newLinks] = [linksOf(older, before), linksOf(newer, after)];
  const without = (links: Dirent[], others: Dirent[]): Dirent[] => {
    const known = new Set(others.map(({ parent, name }) => `${parent}/${name}`));
    return links.filter(({ parent, name }) => !known.has(`${parent}/${name}`));
  };
  const gone = without(oldLinks, newLinks).map((link) => pathIn(older, link));
  const fresh = without(newLinks, oldLinks).map((link) => pathIn(newer, link));
  const changes: Change[] = [
    ...gone.map((path, nth): Change =>
      nth < fresh.length ? { kind: 'renamed', path, newPath: fresh[nth] } : { kind: 'removed', path },
    ),
    ...fresh.slice(gone.length).map((path): Change => ({ kind: 'added', path })),
  ];
  if (!before || !after) return changes;
  const xattrs = { from: keyOf(ino, Kind.xattr), to: endOfKind(ino, Kind.xattrPiece) };
  const isModified =
    looksOf(before) !== looksOf(after) || differences.keyIn(xattrs) !== undefined || hasNewData(differences, ino);
  return isModified ? [...changes, { kind: 'modified', path: pathIn(newer, newLinks.at(0)) }] : changes;
}

/** In the order in which the files were made. `until` may be `present`. */
export async function* changesBetween(shop: Workshop, since: Id, until: Id): AsyncGenerator<Change> {
  const differences = shop.past.between(since, until);
  const [older, newer] = [shop.viewOf(since), shop.viewOf(until)];
  for await (const ino of shop.idsIn(differences))
    yield* await shop.step(() => changesOf(older, newer, differences, ino));
}
