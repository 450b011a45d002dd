// Arithmetic that the RAM and flash caches share. A line is up to 30 blocks, with one bit for each.
import { blockBytes } from '../disk/disk.js';

/** The blocks that bytes `from..to` of a line touch. */
export const maskOf = (from: number, to: number): number =>
  (1 << Math.ceil(to / blockBytes)) - (1 << Math.floor(from / blockBytes));

/** Gets bytes `from..to` of a line, which are `done` bytes into the range. Returns false to stop. */
type LineVisitor = (line: number, from: number, to: number, done: number) => boolean;

/** Makes a function that visits each line of a range, and says whether it reached the end. */
export function linesOf(lineBytes: number): (address: number, bytes: number, visit: LineVisitor) => boolean {
  return (address, bytes, visit) => {
    let line = Math.floor(address / lineBytes);
    for (let done = 0, from = address - line * lineBytes; done < bytes; line++, from = 0) {
      const to = Math.min(lineBytes, from + bytes - done);
      if (!visit(line, from, to, done)) return false;
      done += to - from;
    }
    return true;
  };
}
