// Describes a file or directory for the catalogues.
import { rootId, volumeOf, type Id } from '../../journal/api/keys.js';
import type { Card } from '../../journal/api/logical-disk.js';
import { present } from '../../journal/api/past.js';
import { isDirectory } from '../base/modes.js';
import type { Ino } from '../base/types.js';
import { encodeDescription } from '../records/description.js';
import type { Inodes } from '../state/inode-store.js';
import { furtherLinksOf, linkAt } from './directory.js';
import { getXattr, listXattrs } from './xattrs.js';

/** May wait. */
export function cardOf(inodes: Inodes, ino: Ino, isOpen: boolean): Card | 'later' | undefined {
  const { shown } = inodes;
  if (inodes.overlays.has(ino)) return 'later';
  const frozenAt = inodes.volumes.frozen.get(volumeOf(ino));
  const inode = frozenAt !== undefined && ino > frozenAt ? undefined : inodes.find(shown, ino);
  // The live data of a frozen volume is what it shows only where nothing has changed.
  const hasChanged = (since: Id): boolean => inodes.disk.past.between(since, present).idFrom(ino) === ino;
  if (frozenAt !== undefined && (!inode || (!isDirectory(inode.mode) && hasChanged(frozenAt)))) return 'later';
  // One without a name may yet be given one.
  if (!inode?.nlink) return inode && 'later';
  const names = ino === rootId ? [] : [linkAt(shown, inode) ?? [], furtherLinksOf(shown, ino)].flat();
  const xattrs = listXattrs(shown, inode, 0).map((name) => [name, getXattr(shown, inode, name) ?? ''] as const);
  const wasOpen = isOpen || shown.buffered(ino) !== undefined;
  return {
    description: encodeDescription({ ...inode, wasOpen, names, xattrs }),
    parents: names.map((it) => it.parent),
  };
}
