// The 128 KiB at each end of a disk: a label, and zeros. Other formats put their own marks there, so these regions
// tell whether a disk whose label survives has been given to something else since.
import { asFault, messageOf } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { Refusal, remedy } from '../base/problem.js';
import type { BufferPool } from '../disk/buffer-pool.js';
import { blockBytes, floorToBlock, type Disk } from '../disk/disk.js';
import { succeeds, type Drive } from '../disk/drive.js';
import { labelRegionBytes } from './geometry.js';
import { decodeLabel, encodeLabel, labelBytes, labelOffsets, nameText, uuidText, type Label } from './label.js';

/** Rot changes a few bytes. More in one block means that something was written there. */
const maxRottenBytes = 16;
const labelReadTries = 3;

export interface FoundLabel {
  readonly label: Label;
  /** Blocks that should be blank and are not. */
  readonly strays: readonly number[];
  /** One of its two copies is bad. */
  readonly isSingle: boolean;
  /** What another program has put on the disk. */
  readonly usurper: string | undefined;
}

/** The newer copy, and whether both are there. Throws if the disk cannot be read at either end. */
async function readCopies(disk: Disk, host: Host): Promise<{ label: Label; both: boolean } | undefined> {
  const block = host.allocate(blockBytes);
  let failure: unknown;
  const copyAt = (offset: number, tries = labelReadTries): Promise<Label | undefined> =>
    disk.read(offset, block).then(
      () => decodeLabel(block, disk.path),
      (error: unknown) => (tries > 1 ? copyAt(offset, tries - 1) : void (failure = asFault(error))),
    );
  const front = await copyAt(0);
  // A disk that has grown keeps its second copy where its end was, until it is next labelled.
  const back = await copyAt(labelOffsets(Math.min(front?.sizeBytes ?? Infinity, disk.sizeBytes))[1]);
  if (front && back && front.diskId === back.diskId) {
    return { label: back.revision > front.revision ? back : front, both: true };
  }
  const label = front ?? back;
  if (label) return { label, both: false };
  if (failure)
    throw new Refusal(
      'disk-silent',
      [remedy.reconnect, remedy.mount('degraded')],
      `${disk.path} cannot be read: ${messageOf(failure)}`,
    );
  return undefined;
}

/** How many bytes of each block, by its offset, are neither zero nor a label's. Blank blocks are left out. */
async function findMarks(disk: Disk, { sizeBytes }: Label, host: Host): Promise<Map<number, number>> {
  const marks = new Map<number, number>();
  const zeros = Buffer.alloc(blockBytes);
  for (const start of [0, floorToBlock(sizeBytes) - labelRegionBytes]) {
    const region = host.allocate(labelRegionBytes);
    const whole = await succeeds(disk.read(start, region));
    for (let at = 0; at < labelRegionBytes; at += blockBytes) {
      const block = region.subarray(at, at + blockBytes);
      if (!whole && !(await succeeds(disk.read(start + at, block)))) continue;
      const label = labelOffsets(sizeBytes).includes(start + at) ? decodeLabel(block, disk.path) : undefined;
      if (label) block.fill(0, 0, label.pool.keyring ? blockBytes : labelBytes);
      if (!block.equals(zeros)) marks.set(start + at, block.filter(Boolean).length);
    }
  }
  return marks;
}

export async function readLabel(disk: Disk, host: Host): Promise<FoundLabel | undefined> {
  const copies = disk.sizeBytes < blockBytes ? undefined : await readCopies(disk, host);
  if (!copies) return undefined;
  const { label, both } = copies;
  const marks = disk.sizeBytes < label.sizeBytes ? new Map<number, number>() : await findMarks(disk, label, host);
  // One block may be a fault of the disk, which a pool must survive. Only a known signature tells it from a format.
  const written = [...marks.values()].filter((bytes) => bytes > maxRottenBytes).length;
  const signature = both && marks.size === 0 ? undefined : await disk.signature?.();
  const strays = [...marks.keys()].filter((offset) => !labelOffsets(label.sizeBytes).includes(offset));
  return { label, strays, isSingle: !both, usurper: signature ?? (written > 1 ? 'other data' : undefined) };
}

/** Writes the two copies one after the other, and blanks `strays`. */
export function writeLabel(
  drive: Drive,
  label: Label,
  buffers: BufferPool,
  strays: readonly number[] = [],
  former = label,
) {
  return buffers.lend(blockBytes, async (block) => {
    for (const offset of strays) await drive.write(offset, block.fill(0), 'caller');
    const [before, now] = [former.pool.keyring, label.pool.keyring];
    for (const second of before?.mac === now?.mac ? [now] : [before, now]) {
      encodeLabel(label, block, second);
      // The first copy says where the second lies, so on a disk that has grown it comes last.
      for (const offset of labelOffsets(label.sizeBytes).reverse()) await drive.write(offset, block, 'commit');
    }
  });
}

/** The blocks of the region at a disk's end. */
export const endRegionOf = (sizeBytes: number): number[] =>
  Array.from({ length: labelRegionBytes / blockBytes }, (_, nth) => floorToBlock(sizeBytes) - (nth + 1) * blockBytes);

/** The second label of a disk that has grown would keep the keys of that time. */
export async function eraseFormerLabel(drive: Drive, former: Label, now: Label, buffers: BufferPool): Promise<void> {
  const [, offset] = labelOffsets(former.sizeBytes);
  const isUnused = offset >= now.link.geometry.diskBytes - labelRegionBytes && offset < labelOffsets(now.sizeBytes)[1];
  if (isUnused) await buffers.lend(blockBytes, (block) => drive.write(offset, block.fill(0), 'commit'));
}

export function eraseLabel(drive: Drive, label: Label, buffers: BufferPool): Promise<void> {
  return buffers.lend(blockBytes, async (block) => {
    for (const offset of labelOffsets(label.sizeBytes)) await drive.write(offset, block.fill(0), 'commit');
  });
}

export interface DiskIdentity {
  uuid: string;
  label: string;
  link: number;
  sizeBytes: number;
  usurper: string | undefined;
  isEncrypted: boolean;
}

export async function identify(disk: Disk, host: Host): Promise<DiskIdentity | undefined> {
  const found = await readLabel(disk, host);
  if (!found) return undefined;
  const { label, usurper } = found;
  const { pool, link, sizeBytes } = label;
  const names = { uuid: uuidText(pool), label: nameText(pool) };
  return { ...names, link: link.number, sizeBytes, usurper, isEncrypted: pool.keyring !== undefined };
}
