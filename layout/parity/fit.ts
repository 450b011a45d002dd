// Which disks parity can be given, and how much of a data disk it can then protect.
import type { DozeError } from '../base/errors.js';
import { Refusal } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import type { Geometry } from '../format/geometry.js';
import { ParityPlan } from './plan.js';

export const parityOrMirrors = (): DozeError =>
  new Refusal('wrong-shape', [], 'A pool has mirrors or parity, not both');

/** The most of each data disk that the pool may use. */
export const maxDiskBytesUnder = (parities: readonly { geometry: Geometry }[]): number =>
  Math.min(...parities.map(({ geometry }) => new ParityPlan(geometry).maxDiskBytes));

export function requireLargeEnough(parity: Disk, neededBytes: number): void {
  if (parity.sizeBytes >= neededBytes) return;
  throw new Refusal(
    'disk-wrong-size',
    [],
    `${parity.path} is too small for parity: it has ${parity.sizeBytes} bytes, and needs ${neededBytes}, as the largest data disk has`,
  );
}
