// Where the listings of each directory end: at the position that was next when the latest of them began.
// So a program that makes an entry for each that it lists still finishes, and directories need no handles for that.
import type { Ino } from '../base/types.js';
import { firstPosition, type Inode } from '../records/inode.js';

/** A listing whose end has been forgotten takes the present one. */
const maxRemembered = 16_384;

export class ListingEnds {
  /** The latest used come last. */
  private readonly ends = new Map<Ino, number>();

  endFor({ ino, nextPosition }: Inode, offset: number): number {
    const end = (offset > firstPosition && this.ends.get(ino)) || nextPosition;
    this.ends.delete(ino);
    this.ends.set(ino, end);
    if (this.ends.size > maxRemembered)
      for (const old of [...this.ends.keys()].slice(0, maxRemembered / 2)) this.ends.delete(old);
    return end;
  }
}
