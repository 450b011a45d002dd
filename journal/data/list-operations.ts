// The writes and cuts of an ARU. They are kept as a list, and become extents when the ARU ends.
import { DozeError } from '../../layout/base/errors.js';
import { Wait } from '../api/attempt.js';
import { blobBytesOf, maxBlobDataBytes, type BlobPack } from '../format/blob.js';
import { extentsPerStep, type Change } from './aru.js';
import type { Engine } from '../engine.js';
import { wholeOf } from '../format/extent.js';
import type { Id } from '../api/keys.js';

/** A write if it has data, else a cut. */
export interface ListOperation {
  readonly list: Id;
  readonly from: number;
  readonly to: number;
  readonly data?: Buffer;
}

/** Shows the operations over bytes that were read from `offset`. */
export function overlayOperations(operations: ListOperation[], offset: number, into: Buffer): void {
  for (const { from, to, data } of operations) {
    const start = Math.max(from, offset);
    const end = Math.min(to, offset + into.length);
    if (start >= end) continue;
    if (data) data.copy(into, start - offset, start - from, end - from);
    else into.fill(0, start - offset, end - offset);
  }
}

/** Calls `admit` last. If anything throws, the open record is as it was. */
export function resolveOperations(engine: Engine, change: Change, operations: ListOperation[], admit: () => void) {
  for (const { list } of operations) {
    engine.writeback.requireLanded(list);
    engine.cutter.requireDone(list);
  }
  const pack = packFor(engine, operations);
  const filled = pack?.filled ?? 0;
  const deferred = new Set<Id>();
  try {
    operations.forEach((operation, nth) => {
      if (pack && operation.data) resolveWrite(engine, change, operation, operation.data, pack);
      else resolveCut(engine, change, operation, operations.slice(nth + 1), deferred);
      change.onEnd(() => engine.writeback.discard(operation.list, operation.from, operation.to));
    });
    admit();
  } catch (thrown) {
    if (pack) pack.filled = filled;
    throw thrown;
  }
}

function packFor(engine: Engine, operations: ListOperation[]): BlobPack | undefined {
  let bytes = 0;
  let packedBytes = 0;
  for (const { data } of operations) {
    for (let left = data?.length ?? 0; left > 0; left -= maxBlobDataBytes) {
      bytes += Math.min(left, maxBlobDataBytes);
      packedBytes += blobBytesOf(Math.min(left, maxBlobDataBytes));
    }
  }
  if (bytes === 0) return undefined;
  const { maxAruDataBytes } = engine.logs;
  if (bytes > maxAruDataBytes || packedBytes > engine.committer.dataRoom(engine.chain.head.geometry.logBytes)) {
    throw new DozeError('EFBIG', `One atomic group can write ${maxAruDataBytes} bytes; write a file, then rename it`);
  }
  const pack = engine.committer.dataPack(packedBytes);
  if (!pack) throw new Wait(engine.logs.makeRoom());
  return pack;
}

function resolveWrite(engine: Engine, change: Change, { list, from, to }: ListOperation, data: Buffer, pack: BlobPack) {
  const replaced = change.punch(list, from, to, Infinity).bytes;
  for (let at = 0; at < data.length; at += maxBlobDataBytes) {
    const part = data.subarray(at, at + maxBlobDataBytes);
    const blob = pack.add({ list, offset: from + at, length: part.length }, (into, where) => part.copy(into, where));
    change.insert(wholeOf(blob, false));
  }
  engine.owner.listChanged(change, list, data.length - replaced, to);
  change.onEnd(() => engine.writeback.noteLogged(list, data.length));
}

function resolveCut(
  engine: Engine,
  change: Change,
  cut: ListOperation,
  rest: ListOperation[],
  deferred: Set<Id>,
): void {
  const { list, from, to } = cut;
  // Only what no later operation touches can be left to the background.
  const laterEnd = Math.min(to, Math.max(from, ...rest.filter((it) => it.list === list).map((it) => it.to)));
  const first = change.punch(list, from, laterEnd, Infinity);
  // A list has one unfinished cut at most.
  const second = change.punch(list, laterEnd, to, deferred.has(list) ? Infinity : extentsPerStep);
  if (second.reached < to) {
    engine.cutter.defer(change, list, second.reached, to);
    deferred.add(list);
  }
  if (first.bytes + second.bytes > 0) engine.owner.listChanged(change, list, -first.bytes - second.bytes, 0);
}
