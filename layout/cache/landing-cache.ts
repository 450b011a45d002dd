// The flash cache in the part of a landing device that its link leaves over.

import { Disk } from '../disk/disk.js';
import { FaultKind } from '../format/seat.js';
import { Member } from '../members/roster.js';
import { Chain } from '../pool/chain.js';
import { Link } from '../pool/link.js';
import { FlashCache, minFlashBytes, Worth } from './flash-cache.js';

/** Undefined if the disk has no room for one. It takes only what has been asked for, which spares the SSD. */
export function cacheOn(member: Member, { geometry }: Link, chain: Chain): FlashCache | undefined {
  const { drive } = member;
  const start = geometry.diskBytes;
  const sizeBytes = drive.disk.sizeBytes - start;
  if (sizeBytes < minFlashBytes) return undefined;
  // The drive's queue would reorder the calls.
  const { watched } = drive;
  const counting = (kind: FaultKind, call: Promise<void>): Promise<void> =>
    call.catch((error: unknown) => {
      chain.noteFault(member, kind);
      throw error;
    });
  const part: Disk = {
    path: drive.disk.path,
    kind: drive.disk.kind,
    sizeBytes,
    read: (offset, into) => ((drive.readBytes += into.length), counting('read', watched.read(start + offset, into))),
    write: (offset, from) => (
      (drive.writtenBytes += from.length),
      counting('write', watched.write(start + offset, from))
    ),
    // While the pool writes, a flush could swallow an error that it must hear of. All that a cache gives is verified.
    flush: () => (chain.writable ? Promise.resolve() : watched.flush()),
    close: () => Promise.resolve(),
  };
  return new FlashCache(part, chain, (worth) => worth > Worth.unread && chain.writable && member.state === 'current');
}
