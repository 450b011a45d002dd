// Leads to a node of the index, whose bytes only the journal understands.
import { crc32c } from '../../native/addon.js';
import { Packer, Unpacker, type Bytes } from '../base/packing.js';
import { blockBytes } from '../disk/disk.js';
import { nonceBytes, tagBytes, type Cipher } from './cipher.js';
import type { Address } from './geometry.js';

export const maxNodeBytes = 16 << 10;
/** Level 0 is a leaf. Far more levels than any pool needs. */
export const maxLevel = 12;

export interface Pointer {
  readonly address: Address;
  readonly bytes: number;
  readonly checksum: number;
  readonly level: number;
  /** In an encrypted pool: a keyed hash of the node, which is also its nonce. */
  readonly hash?: Bytes;
}

/** A sealed node ends in its nonce and its tag. */
export const nodeSealBytes = nonceBytes + tagBytes;

const packer = new Packer();

export function encodePointer({ address, bytes, checksum, level, hash }: Pointer): Bytes {
  packer.uint(address / blockBytes).uint(bytes / blockBytes);
  packer.uint(checksum).uint(level);
  return (hash ? packer.bytes(hash) : packer).take();
}

export function decodePointer(value: Bytes): Pointer {
  const from = new Unpacker(value, 'An index pointer');
  const pointer = {
    address: (from.uint() * blockBytes) as Address,
    bytes: Math.max(1, from.uint(maxNodeBytes / blockBytes)) * blockBytes,
    checksum: from.uint(),
    level: from.uint(maxLevel),
  };
  return from.done ? pointer : { ...pointer, hash: from.bytes() };
}

const scratch = Buffer.allocUnsafeSlow(maxNodeBytes);

function partsOf(node: Buffer): [body: Buffer, tag: Buffer, nonce: Buffer] {
  return [node.subarray(0, -nodeSealBytes), node.subarray(-tagBytes), node.subarray(-nodeSealBytes, -tagBytes)];
}

/** Turns a node into what is stored, in place. The same node always gives the same bytes, so a lost one can be made again. */
export function sealNode(node: Buffer, cipher: Cipher | undefined): void {
  if (!cipher) return;
  const [body, tag, nonce] = partsOf(node);
  cipher.hashNode(body, nonce);
  cipher.nodes.seal(body, tag, nonce);
}

/** Of a node as it is stored. */
export function pointerTo(address: Address, level: number, stored: Buffer, cipher: Cipher | undefined): Pointer {
  const pointer = { address, bytes: stored.length, checksum: crc32c(stored, 0, stored.length), level };
  return cipher ? { ...pointer, hash: partsOf(stored)[2].toString('latin1') } : pointer;
}

/** Good until the next call. Undefined if its tag is wrong. */
export function unsealNode(stored: Buffer, cipher: Cipher | undefined): Buffer | undefined {
  if (!cipher) return stored;
  const [body, tag, nonce] = partsOf(stored);
  const isGood = cipher.nodes.open(body, tag, nonce, null, scratch.subarray(0, body.length));
  return isGood ? scratch.fill(0, body.length, stored.length).subarray(0, stored.length) : undefined;
}

export function isNodeOf(pointer: Pointer, stored: Buffer | undefined, cipher: Cipher | undefined, at = 0): boolean {
  if (!stored || crc32c(stored, at, at + pointer.bytes) !== pointer.checksum) return false;
  if (!cipher) return true;
  const node = stored.subarray(at, at + pointer.bytes);
  return partsOf(node)[2].toString('latin1') === pointer.hash && unsealNode(node, cipher) !== undefined;
}
