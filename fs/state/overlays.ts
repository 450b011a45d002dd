// Brings a large change to a file's data in one ARU. The new bytes lie in a nameless file, at their own offsets, and that
// ARU only lays it over its target. Reads see both from then on, while the bytes are copied down in steps that resume
// after a crash. Other changes to the target's data wait for that.
import { attempt, Wait, type MaybePromise } from '../../journal/api/attempt.js';
import { keyAfter, numberOf, tablesId, volumeOf } from '../../journal/api/keys.js';
import {
  maxListBytes,
  maxTransferBytes,
  type HoleListener,
  type LogicalDisk,
  type RecordAru,
} from '../../journal/api/logical-disk.js';
import { DozeError } from '../../layout/base/errors.js';
import { Packer, Unpacker } from '../../layout/base/packing.js';
import { allDone } from '../../layout/disk/drive.js';
import { orphansPerStep } from '../base/limits.js';
import type { Ino } from '../base/types.js';
import { endOfKind, inodeKey, Kind, orphanKey } from '../records/keys.js';

/** A step's bytes take room twice for a moment, so a full pool takes short steps. */
const stepBytes = { least: 128 << 10, most: 16 << 20 };

/** Reads `top`, and where that has holes, the first `bottomBytes` of `bottom`. May wait. */
export function readOver(
  disk: LogicalDisk,
  { top, bottom, bottomBytes }: { top: Ino; bottom: Ino; bottomBytes: number },
  offset: number,
  into: Buffer,
  onHole?: HoleListener,
): Promise<void> {
  const holes: [from: number, to: number][] = [];
  const reading = disk.read(
    top,
    offset,
    into,
    (from, to) => from < bottomBytes && holes.push([from, Math.min(to, bottomBytes)]),
  );
  const below = holes.map(async ([from, to]) =>
    attempt(() => disk.read(bottom, from, into.subarray(from - offset, to - offset), onHole)),
  );
  return allDone([Promise.resolve(reading), ...below]);
}

export class Overlays {
  /** The nameless file is of no more use. */
  onFolded: (top: Ino) => void = () => {};
  /** By target. */
  private readonly tops = new Map<Ino, Ino>();
  private readonly folding = new Map<Ino, Promise<void>>();
  private closing = false;

  constructor(private readonly disk: LogicalDisk) {}

  has(target: Ino): boolean {
    return this.tops.has(target);
  }

  /** The file whose bytes an inode holds, which is itself unless it lies over another. */
  ownerOf(ino: Ino): Ino {
    for (const [target, top] of this.tops) if (top === ino) return target;
    return ino;
  }

  /** Finds those of earlier mounts and, if the pool is writable, goes on with them. */
  async resume(): Promise<void> {
    const { disk } = this;
    for (let from = orphanKey(0); ;) {
      const found = await attempt(() => disk.scan(from, endOfKind(tablesId, Kind.orphan), orphansPerStep));
      for (const { key, value } of found) {
        if (value !== '') this.tops.set(new Unpacker(value, 'An orphan record').uint() as Ino, numberOf(key) as Ino);
      }
      if (found.length < orphansPerStep) break;
      from = keyAfter(found[found.length - 1].key);
    }
    if (!disk.readOnly) for (const target of this.tops.keys()) void this.fold(target);
  }

  /** `top` must have an orphan record, and no buffered data. */
  add(aru: RecordAru, target: Ino, top: Ino): void {
    aru.put(orphanKey(top), new Packer().uint(target).take());
    aru.onEnd(() => this.tops.set(target, top));
  }

  /** For a file that it has. May wait. */
  read(ino: Ino, offset: number, into: Buffer, onHole?: HoleListener): MaybePromise<void> {
    return readOver(
      this.disk,
      { top: this.tops.get(ino)!, bottom: ino, bottomBytes: maxListBytes },
      offset,
      into,
      onHole,
    );
  }

  /** Throws a Wait while something lies over the file. */
  requireFolded(target: Ino): void {
    if (this.tops.has(target)) throw new Wait(this.fold(target));
  }

  /** The same for any file of a volume. */
  requireFoldedIn(volume: number): void {
    for (const target of this.tops.keys()) if (volumeOf(target) === volume) this.requireFolded(target);
  }

  /** A failure loses nothing, and the next change to the file tries again. */
  fold(target: Ino): Promise<void> {
    const top = this.tops.get(target);
    if (top === undefined) return Promise.resolve();
    const folding = this.folding.get(target) ?? this.copyDown(target, top).finally(() => this.folding.delete(target));
    folding.catch(() => {});
    this.folding.set(target, folding);
    return folding;
  }

  /** Tries again those that have failed. */
  async foldAll(): Promise<void> {
    await Promise.allSettled([...this.tops.keys()].map((target) => this.fold(target)));
  }

  async close(): Promise<void> {
    this.closing = true;
    await Promise.allSettled(this.folding.values());
  }

  private async copyDown(target: Ino, top: Ino): Promise<void> {
    const { disk } = this;
    const room = Buffer.allocUnsafeSlow(maxTransferBytes);
    const exists = (): boolean => disk.get(inodeKey(target)) !== undefined;
    for (let from = 0; (from = await disk.seek(top, from, 'data')) < maxListBytes && (await attempt(exists));) {
      if (this.closing) throw new DozeError('ECANCELED', 'the pool is being closed');
      const start = from;
      const limit = start + Math.max(stepBytes.least, Math.min(stepBytes.most, Math.floor(disk.space().freeBytes / 2)));
      while (from < Math.min(limit, maxListBytes)) {
        const [at, part] = [from, room.subarray(0, Math.min(limit, maxListBytes) - from)];
        const holes: [from: number, to: number][] = [];
        await attempt(() => ((holes.length = 0), disk.read(top, at, part, (...hole) => holes.push(hole))));
        for (const [holeStart, holeEnd] of [...holes, [at + part.length, at + part.length]]) {
          const data = part.subarray(from - at, holeStart - at);
          await attempt(() => void (exists() && disk.write(target, from, data, false, 'reserve')));
          from = holeEnd;
        }
      }
      await disk.push(target);
      await attempt(() => {
        const aru = disk.begin('shrink', 'tidying');
        aru.cut(top, start, from);
        aru.end();
      });
    }
    await attempt(() => {
      const aru = disk.begin('shrink', 'tidying');
      aru.put(orphanKey(top), '');
      aru.end();
    });
    this.tops.delete(target);
    this.onFolded(top);
  }
}
