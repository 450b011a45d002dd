// Tells a disk that has gone from one that has bad sectors (invariant 15).
import { asFault } from '../base/errors.js';
import { floorToBlock } from './disk.js';

/** Spread over the disk, so that neither a bad patch nor passing errors fail them all. */
const tries = 12;

export async function answersAnywhere(sizeBytes: number, read: (offset: number) => Promise<void>): Promise<boolean> {
  for (let nth = 0; nth < tries; nth++) {
    const fault = await read(floorToBlock((nth * sizeBytes) / tries)).catch(asFault);
    if (!fault) return true;
  }
  return false;
}
