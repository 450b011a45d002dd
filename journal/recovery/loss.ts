// Remembers which keys were given up: one entry for each lost node, from the checkpoint that drops it until the client
// has mended its records. A repair that a crash interrupts therefore resumes at the next writable mount.
import { Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { attempt } from '../api/attempt.js';
import { JournalKind, keyOf, numberedKey, overlap, rootId, tablesId, type KeyRange } from '../api/keys.js';
import type { Loss, View } from '../api/logical-disk.js';
import type { Committer } from '../commit/committer.js';
import type { Arus } from '../data/aru.js';
import type { Cuts } from '../data/cuts.js';
import { extentKey } from '../format/extent.js';
import type { CommittedIndex } from '../index/committed-index.js';

const cutKeys: KeyRange = { from: keyOf(tablesId, JournalKind.cut), to: keyOf(tablesId, JournalKind.cut + 1) };
const tableKeys: KeyRange = { from: keyOf(tablesId, 0), to: keyOf(rootId, 0) };
/** With two keys, this fits an entry. */
const maxDisksBytes = 1024;
/** More than a pool has nodes, so that an epoch and a count make one number. */
const entriesPerEpoch = 2 ** 28;

export interface LostRange extends KeyRange {
  readonly disks: string;
  readonly wallMs: number;
}

function encodeLostRange({ from, to, disks, wallMs }: LostRange): Bytes {
  const name = Buffer.from(disks).toString('latin1', 0, maxDisksBytes);
  return new Packer().bytes(from).bytes(to).bytes(name).uint(Math.floor(wallMs)).take();
}

function decodeLostRange(value: Bytes): LostRange {
  const fields = new Unpacker(value, 'The record of a lost index node');
  const [from, to, name] = [fields.bytes(), fields.bytes(), fields.bytes()];
  return { from, to, disks: Buffer.from(name, 'latin1').toString(), wallMs: fields.uint() };
}

/** Puts the ranges among the changes that the next checkpoint writes. No commit record holds them. */
export function recordLoss(index: CommittedIndex, epoch: number, ranges: LostRange[]): void {
  ranges.forEach((range, nth) =>
    index.recent.set(numberedKey(tablesId, JournalKind.loss, epoch * entriesPerEpoch + nth), encodeLostRange(range)),
  );
}

/** Oldest first. */
export async function recordedLoss(index: View): Promise<(LostRange & { key: Bytes })[]> {
  const entries = await attempt(() =>
    index.scan(keyOf(tablesId, JournalKind.loss), keyOf(tablesId, JournalKind.loss + 1), Infinity),
  );
  return entries.map(({ key, value }) => ({ key, ...decodeLostRange(value) }));
}

export async function openLoss(arus: Arus, cuts: Cuts, committer: Committer): Promise<Loss | undefined> {
  const ranges = await recordedLoss(arus.ledger.index);
  if (ranges.length === 0) return undefined;
  await cuts.finish();
  const touches = (keys: KeyRange): boolean => ranges.some((range) => overlap(range, keys));
  return {
    nodes: ranges.length,
    disks: [...new Set(ranges.map(({ disks }) => disks))].join(', '),
    wallMs: ranges[0].wallMs,
    mayHaveUndoneCuts: touches(cutKeys),
    mayHaveCostSnapshots: touches(tableKeys),
    mayHaveHeld: (list, from, to) => touches({ from: extentKey(list, from + 1), to: extentKey(list, to + 1) }),
    async close() {
      // The oldest goes last, so that the loss keeps its time through a crash.
      for (const { key } of ranges.toReversed()) {
        await attempt(() => {
          const aru = arus.begin('shrink');
          aru.delete(key);
          aru.end();
        });
      }
      await committer.flush();
    },
  };
}
