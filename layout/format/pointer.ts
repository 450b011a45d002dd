// Leads to a node of the index, whose bytes only the journal understands.
import { crc32c } from '../../native/addon.js';
import { Packer, Unpacker, type Bytes } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';
import type { Address } from './geometry.js';

export const maxNodeBytes = 16 << 10;
/** Level 0 is a leaf. Far more levels than any pool needs. */
export const maxLevel = 12;

export interface Pointer {
  readonly address: Address;
  readonly bytes: number;
  readonly checksum: number;
  readonly level: number;
}

const packer = new Packer();

export function encodePointer({ address, bytes, checksum, level }: Pointer): Bytes {
  return packer
    .uint(address / blockBytes)
    .uint(bytes / blockBytes)
    .uint(checksum)
    .uint(level)
    .take();
}

export function decodePointer(value: Bytes): Pointer {
  const from = new Unpacker(value, 'An index pointer');
  return {
    address: (from.uint() * blockBytes) as Address,
    bytes: Math.max(1, from.uint(maxNodeBytes / blockBytes)) * blockBytes,
    checksum: from.uint(),
    level: from.uint(maxLevel),
  };
}

export const isNodeOf = ({ bytes, checksum }: Pointer, stored: Buffer | undefined, at = 0): boolean =>
  stored !== undefined && crc32c(stored, at, at + bytes) === checksum;
