// Turns a snapshot, or its difference from an earlier one, into a stream.
import { attempt } from '../../journal/api/attempt.js';
import { Id, volumeOf, firstIdOf, rootId, numberOf, keyAfter } from '../../journal/api/keys.js';
import { View } from '../../journal/api/logical-disk.js';
import { PastView, Snapshot, Differences } from '../../journal/api/past.js';
import { DozeError, asFault } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import type { Progress } from '../../journal/api/pool-admin.js';
import { localOf, inoIn, pastIno } from '../base/inos.js';
import { isRegular, isSymlink } from '../base/modes.js';
import { Ino } from '../base/types.js';
import { quote, pathOf, findDirent } from '../ops/directory.js';
import { readTarget } from '../ops/namespace.js';
import { listXattrs, getXattr } from '../ops/xattrs.js';
import { decodePosition } from '../records/dirent.js';
import { fileFlagsOf } from '../records/file-flags.js';
import { Inode } from '../records/inode.js';
import { keysOfKind, Kind } from '../records/keys.js';
import { Mark } from '../records/volume.js';
import { namedInode } from '../volumes/changes.js';
import { Volumes } from '../volumes/volumes.js';
import { Workshop } from '../volumes/workshop.js';
import { maxPartBytes, FrameWriter } from './frames.js';
import { markOfToken, startMark, encodeHeading, encodeBatch, encodeOrder, Phase, Order, InodeOrder } from './orders.js';

/** An inode with all its xattrs must still fit. */
const fullRecordBytes = maxPartBytes / 4;
const namesPerStep = 256;

export interface SendOptions {
  readonly since?: Bytes;
  readonly token?: string;
  readonly progress?: Progress;
}

export async function* send(
  { shop, snapshots }: Volumes,
  volume: number,
  name: Bytes,
  { since, token, progress }: SendOptions = {},
): AsyncGenerator<Buffer> {
  const snapshot = snapshots.requireComparable(snapshots.named(volume, name));
  const base = since === undefined ? undefined : snapshots.requireComparable(snapshots.named(volume, since));
  if (base && base.id >= snapshot.id)
    throw new DozeError('EINVAL', `${quote(base.name)} is not older than ${quote(name)}`);
  const from = token ? markOfToken(token, snapshot.uuid) : startMark;
  yield* snapshots.holding([snapshot, base ?? snapshot], new Sender(shop, snapshot, base, from).frames(progress));
}

class Sender {
  private readonly volume: number;
  private readonly since: Id;
  private readonly older: View;
  private readonly newer: PastView;

  constructor(
    private readonly shop: Workshop,
    private readonly snapshot: Snapshot,
    private readonly base: Snapshot | undefined,
    private readonly from: Mark,
  ) {
    this.volume = volumeOf(snapshot.id);
    this.since = base?.id ?? firstIdOf(this.volume);
    this.older = shop.viewOf(this.since);
    this.newer = shop.past.viewOf(snapshot.id);
  }

  async *frames(progress: Progress = () => {}): AsyncGenerator<Buffer> {
    const { snapshot, base, from } = this;
    const writer = new FrameWriter();
    const room = Buffer.allocUnsafe(maxPartBytes);
    let [dataBytes, sentBytes, filled, recordBytes] = [0, 0, 0, 0];
    for await (const order of this.fillings(false)) if (order.kind === 'data') dataBytes += order.length;
    const heading = {
      ...snapshot,
      local: localOf(snapshot.id),
      baseName: base?.name ?? '',
      baseUuid: base?.uuid ?? '',
      from,
      dataBytes,
    };
    yield writer.encode({ records: encodeHeading(heading), data: room.subarray(0, 0) });

    const orders: Bytes[] = [];
    const flush = (mark: Mark): Buffer => {
      const frame = writer.encode({ records: encodeBatch(mark, orders.splice(0)), data: room.subarray(0, filled) });
      progress('sending', (sentBytes += filled), dataBytes);
      filled = recordBytes = 0;
      return frame;
    };
    for (const [phase, all] of [this.unlinkings(), this.fillings(true), this.linkings()].entries()) {
      for await (const order of all) {
        const length = order.kind === 'data' ? order.length : 0;
        if (filled + length > maxPartBytes || recordBytes > fullRecordBytes)
          yield flush([phase, order.local, 'offset' in order ? order.offset : 0]);
        if (order.kind === 'data')
          await this.read(order.local, order.offset, room.subarray(filled, (filled += length)));
        recordBytes += orders[orders.push(encodeOrder(order)) - 1].length;
      }
    }
    orders.push(encodeOrder({ kind: 'end', local: rootId }));
    yield flush([Phase.linking, heading.local, 0]);
  }

  private async read(local: number, offset: number, into: Buffer): Promise<void> {
    const { shop, snapshot } = this;
    const ino = inoIn(this.volume, local);
    await shop
      .step(() => this.newer.read(ino, offset, into))
      .catch(async (error: unknown) => {
        const { code, message } = asFault(error);
        const path = code === 'EIO' ? await attempt(() => pathOf(shop.inodes, pastIno(snapshot.slot, ino))) : undefined;
        throw path ? new DozeError(code, `cannot read ${quote(path)} in the pool: ${message}`) : error;
      });
  }

  /** The changed inodes that a phase has yet to deal with. */
  private async *idsOf(phase: number): AsyncGenerator<[Ino, Differences]> {
    const [reached, local] = this.from;
    if (phase < reached) return;
    const differences = this.shop.past.between(this.since, this.snapshot.id);
    for await (const ino of this.shop.idsIn(differences, inoIn(this.volume, phase === reached ? local : 0)))
      yield [ino, differences];
  }

  /** A volume within this one is left out. May wait. */
  private childAt(view: View, directory: Ino, name: Bytes): Ino | undefined {
    const ino = findDirent(view, directory, name)?.ino;
    return ino && volumeOf(ino) === this.volume ? ino : undefined;
  }

  /** The entries of a directory of the base that `view` has, and the other state does not. */
  private async *entriesOnlyIn(view: View, directory: Ino, differences: Differences): AsyncGenerator<[Bytes, Ino]> {
    for await (const name of this.shop.namesIn(differences, directory)) {
      const [before, after] = await this.shop.step(() =>
        [this.older, this.newer].map((it) => this.childAt(it, directory, name)),
      );
      const ino = view === this.older ? before : after;
      if (ino && before !== after) yield [name, ino];
    }
  }

  private async *unlinkings(): AsyncGenerator<Order> {
    for await (const [ino, differences] of this.idsOf(Phase.unlinking)) {
      if (ino > this.since) return;
      for await (const [name] of this.entriesOnlyIn(this.older, ino, differences))
        yield { kind: 'unlink', local: localOf(ino), name };
    }
  }

  private async *fillings(withInodes: boolean): AsyncGenerator<Order> {
    const { shop, from } = this;
    const whole = shop.past.between(firstIdOf(this.volume), this.snapshot.id);
    for await (const [ino, differences] of this.idsOf(Phase.filling)) {
      const local = localOf(ino);
      const [before, after] = await shop.step(() => [namedInode(this.older, ino), namedInode(this.newer, ino)]);
      if (before && !after) yield { kind: 'erase', local };
      if (!after) continue;
      const first = from[0] === Phase.filling && from[1] === local ? from[2] : 0;
      if (first === 0 && withInodes) yield await shop.step(() => this.describe(after, !before));
      for (let offset = first; isRegular(after.mode) && offset < after.size;) {
        const { changes, next } = await shop.step(() => (before ? differences : whole).rangesFrom(ino, offset));
        for (const change of changes) {
          const [to, most] = [Math.min(change.to, after.size), change.isHole ? Infinity : maxPartBytes];
          for (let at = change.from; at < to; at += most)
            yield { kind: change.isHole ? 'hole' : 'data', local, offset: at, length: Math.min(most, to - at) };
        }
        offset = next;
      }
    }
  }

  /** May wait. */
  private describe(inode: Inode, isNew: boolean): InodeOrder {
    const { newer } = this;
    return {
      ...inode,
      kind: 'inode',
      local: localOf(inode.ino),
      isNew,
      size: isRegular(inode.mode) ? inode.size : 0,
      fileFlags: fileFlagsOf(inode),
      target: isSymlink(inode.mode) ? readTarget(newer, inode) : '',
      xattrs: listXattrs(newer, inode, 0).map((name) => [name, getXattr(newer, inode, name) ?? '']),
    };
  }

  private async *linkings(): AsyncGenerator<Order> {
    for await (const [ino, differences] of this.idsOf(Phase.linking)) {
      const entries = ino < this.since ? this.entriesOnlyIn(this.newer, ino, differences) : this.entriesOf(ino);
      for await (const [name, child] of entries)
        yield { kind: 'link', local: localOf(ino), name, child: localOf(child) };
    }
  }

  private async *entriesOf(directory: Ino): AsyncGenerator<[Bytes, Ino]> {
    const keys = keysOfKind(directory, Kind.position);
    for (let { from } = keys; ;) {
      const entries = await this.shop.step(() => this.newer.scan(from, keys.to, namesPerStep));
      for (const { key, value } of entries) {
        const { name, ino } = decodePosition(directory, numberOf(key), value);
        if (volumeOf(ino) === this.volume) yield [name, ino];
      }
      if (entries.length < namesPerStep) return;
      from = keyAfter(entries[namesPerStep - 1].key);
    }
  }
}
