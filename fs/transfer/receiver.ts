// Takes in a stream. The volume is frozen meanwhile, so callers see nothing of it until one last ARU makes the snapshot.
// What has arrived of a stream that breaks off is kept for the next, until the volume is changed.
import { attempt } from '../../journal/api/attempt.js';
import { firstIdOf, Id } from '../../journal/api/keys.js';
import { present } from '../../journal/api/past.js';
import { ErrorCode, DozeError, asFault } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import { succeeds } from '../../layout/disk/drive.js';
import type { Progress } from '../../journal/api/pool-admin.js';
import { localOf, inoIn, rootOf } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { quote } from '../ops/directory.js';
import { loadVacancy } from '../ops/namespace.js';
import { keysOfKind, Kind } from '../records/keys.js';
import { placeOf, Mark, placeKey, encodePlace } from '../records/volume.js';
import { changesBetween } from '../volumes/changes.js';
import { volumesIn, enterVolume } from '../volumes/nesting.js';
import { Volumes } from '../volumes/volumes.js';
import { Workshop } from '../volumes/workshop.js';
import { Builder } from './builder.js';
import { FrameReader } from './frames.js';
import { tokenOf, decodeHeading, Heading, compareMarks, startMark, InvalidStream, decodeBatch } from './orders.js';

/** Of the stream, between two records of its progress. Each stores all buffered data first. */
const markEveryBytes = 256 << 20;
/** A frame of names takes about as long as one of data. */
const leastFrameBytes = 1 << 20;
/** They say what is wrong with the pool, and not with the stream. */
const poolErrors: readonly ErrorCode[] = ['ENOSPC', 'EIO', 'EROFS', 'ECANCELED', 'EBUSY'];

/** A volume that exists, or the place for a new one. */
export type Destination = { readonly volume: number } | { readonly parent: Ino; readonly name: Bytes };

/** The volume that a destination means, even if that has not arrived yet. */
async function volumeAt({ shop }: Volumes, to: Destination): Promise<number | undefined> {
  if ('volume' in to) return to.volume;
  const isThere = (volume: number): boolean => {
    const place =
      shop.table.recordOf(volume).transfer && shop.table.isHidden(volume)
        ? placeOf(shop.inodes.disk, volume)
        : undefined;
    return place?.parent === to.parent && place.name === to.name;
  };
  return shop.step(() => [...shop.table.frozen.keys()].find(isThere));
}

export async function tokenAt(volumes: Volumes, to: Destination): Promise<string | undefined> {
  const volume = await volumeAt(volumes, to);
  const transfer = volume === undefined ? undefined : volumes.shop.table.recordOf(volume).transfer;
  return transfer && !(await isSpoilt(volumes.shop, volume!)) ? tokenOf(transfer) : undefined;
}

/** Some of what has arrived cannot be read, so the stream must begin again. */
async function isSpoilt({ table, past }: Workshop, volume: number): Promise<boolean> {
  const { transfer, frozenAt } = table.recordOf(volume);
  return transfer !== undefined && past.hasBadData(frozenAt!, 'added');
}

/** Returns whether there was one. */
export async function abortTransfer(volumes: Volumes, to: Destination): Promise<boolean> {
  const volume = await volumeAt(volumes, to);
  if (volume === undefined || !volumes.shop.table.recordOf(volume).transfer) return false;
  volumes.shop.table.requireFree(volume);
  await volumes.rewinder.thaw(volume);
  await volumes.shop.inodes.disk.flush();
  return true;
}

/** Returns the name of the snapshot. */
export async function receive(
  volumes: Volumes,
  to: Destination,
  input: AsyncIterator<Buffer>,
  progress: Progress = () => {},
): Promise<Bytes> {
  const frames = new FrameReader(input);
  const heading = decodeHeading((await frames.next()).records);
  await new Receiver(volumes, frames, heading, progress).run(to);
  return heading.name;
}

class Receiver {
  private readonly shop: Workshop;
  private mark: Mark;

  constructor(
    private readonly volumes: Volumes,
    private readonly frames: FrameReader,
    private readonly heading: Heading,
    private readonly progress: Progress,
  ) {
    this.shop = volumes.shop;
    this.mark = heading.from;
  }

  async run(to: Destination): Promise<void> {
    const { shop, volumes, heading } = this;
    if ('volume' in to && !heading.baseUuid)
      throw new DozeError(
        'EEXIST',
        'a whole stream creates its volume, and that exists; name a new one, or use dozefs send --since',
      );
    if (!('volume' in to) && heading.baseUuid)
      throw new DozeError(
        'ENOENT',
        `the stream holds only the changes since ${quote(heading.baseName)}, and the volume does not exist; send a whole one first`,
      );
    await attempt(() => shop.inodes.requireWritable());
    const volume = 'volume' in to ? to.volume : await this.prepareNew(to.parent, to.name);
    await shop.alone(
      volume,
      'receiving a stream',
      ({ writable }) => writable,
      async () => {
        await volumes.rewinder.settled(volume);
        const since = 'volume' in to ? await this.prepareOld(volume) : firstIdOf(volume);
        await this.noteMark(volume, since);
        await this.takeIn(volume, since).catch((error: unknown) => this.breakOff(volume, since, asFault(error)));
        if ('volume' in to) await shop.announce(since, present);
        else await shop.announceName(to.parent, to.name);
      },
    );
    volumes.limits.resume(volume);
    await volumes.schedule.thin(volume);
    await shop.inodes.disk.flush();
    if (await shop.past.hasBadData(firstIdOf(volume), 'added'))
      throw new DozeError(
        'EIO',
        `${quote(heading.name)} has arrived, but files that it has from earlier streams cannot be read. dozefs damaged lists them; write them anew in the original, and the next stream brings them`,
      );
  }

  /** Whether the stream goes on with what the volume has of it. Throws if it would leave a gap. */
  private async continues(volume: number | undefined): Promise<boolean> {
    const { uuid, from } = this.heading;
    const isUsable = volume !== undefined && !(await isSpoilt(this.shop, volume));
    const transfer = isUsable ? this.shop.table.recordOf(volume).transfer : undefined;
    const isSame = transfer?.uuid === uuid;
    if (compareMarks(from, isSame ? transfer.mark : startMark) <= 0) return isSame;
    const advice = isSame ? `with --resume ${tokenOf(transfer)}` : 'without --resume';
    throw new DozeError('EINVAL', `the stream begins at a point that the volume has not reached; send it ${advice}`);
  }

  private async prepareNew(parent: Ino, name: Bytes): Promise<number> {
    const { shop, volumes } = this;
    const earlier = await volumeAt(volumes, { parent, name });
    if (await this.continues(earlier)) return earlier!;
    await abortTransfer(volumes, { parent, name });
    await shop.past.enable();
    return shop.change('grow', (transaction) => {
      const { aru } = transaction;
      loadVacancy(transaction, parent, name);
      const volume = volumes.add(aru);
      aru.put(placeKey(volume), encodePlace({ parent, name, position: 0 }));
      shop.table.update(aru, volume, {
        frozenAt: firstIdOf(volume),
        transfer: { uuid: this.heading.uuid, mark: startMark },
      });
      return volume;
    });
  }

  /** Returns the base. */
  private async prepareOld(volume: number): Promise<Id> {
    const { shop, volumes, heading } = this;
    const all = shop.past.snapshotsOf(volume);
    const [known, base] = [heading.uuid, heading.baseUuid].map((wanted) => all.find(({ uuid }) => uuid === wanted));
    if (known) throw new DozeError('EEXIST', `the volume has received ${quote(known.name)} already`);
    if (!base) {
      const newest = all.length > 0 ? `; its newest is ${quote(all.at(-1)!.name)}` : '';
      throw new DozeError(
        'ENOENT',
        `the stream holds the changes since a snapshot ${quote(heading.baseName)}, which is not one of this volume's${newest}`,
      );
    }
    if (heading.local <= localOf(base.id)) throw new InvalidStream('it is older than its base');
    if (base.lacksData || base.isBlind)
      throw new DozeError('EIO', `part of ${quote(base.name)} has been lost; send a whole stream to a new volume`);
    if ((await shop.step(() => volumesIn(shop, volume))).length > 0)
      throw new DozeError('EBUSY', 'the volume has volumes in it; receive each volume beside the others');
    const nested = keysOfKind(rootOf(volume), Kind.nested);
    if ((await shop.step(() => shop.viewOf(base.id).scan(nested.from, nested.to, 1))).length > 0)
      throw new DozeError(
        'EINVAL',
        `the volume had volumes in it at ${quote(base.name)}; send a whole stream to a new volume`,
      );
    await shop.step(() => volumes.snapshots.checkRoomFor(shop.inodes.shown, volume, heading.name));
    const isFrozen = shop.table.frozen.get(volume) === base.id;
    if (base.id !== all.at(-1)!.id)
      throw new DozeError(
        'EBUSY',
        `the volume has a snapshot ${quote(all.at(-1)!.name)}, which is newer than ${quote(base.name)}; dozefs snapshot rollback deletes it, and any changes`,
      );
    if (!isFrozen && !(await changesBetween(shop, base.id, present).next()).done)
      throw new DozeError(
        'EBUSY',
        `the volume has changed since ${quote(base.name)}; dozefs snapshot rollback takes it back to that`,
      );
    if ((await this.continues(volume)) && isFrozen) return base.id;

    // Files that have come and gone may have left traces, under numbers that the stream will use.
    await shop.requireForgotten(() => shop.orphans.isAnyReferencedAfter(base.id));
    await shop.change('shrink', ({ aru }) =>
      shop.table.update(aru, volume, { frozenAt: base.id, transfer: undefined }),
    );
    await volumes.rewinder.thaw(volume);
    return base.id;
  }

  private async takeIn(volume: number, since: Id): Promise<void> {
    const { shop, heading, frames } = this;
    const builder = new Builder(shop, volume, heading.local);
    for (let doneBytes = 0, unmarkedBytes = 0, isEnd = false; !isEnd;) {
      const { records, data } = await frames.next();
      const { mark, orders } = decodeBatch(records);
      let at = 0;
      for (const order of orders) {
        const length = order.kind === 'data' ? order.length : 0;
        if (isEnd || at + length > data.length) throw new InvalidStream('a frame is malformed');
        isEnd = order.kind === 'end';
        await builder.carryOut(order, data.subarray(at, (at += length))).catch(blameStream);
      }
      this.mark = mark;
      this.progress('receiving', (doneBytes += at), heading.dataBytes);
      if ((unmarkedBytes += Math.max(at, leastFrameBytes)) < markEveryBytes) continue;
      await this.noteMark(volume, since);
      unmarkedBytes = 0;
    }
    await frames.requireEnd();
    await shop.inodes.disk.pushAll();
    await builder.check(since);
    if (await isSpoilt(shop, volume))
      throw new DozeError('EIO', 'part of what has arrived cannot be read; see dozefs status');
    await shop.changeInside(volume, 'grow', (transaction) => {
      const { name, uuid, wallMs, local } = heading;
      const place = shop.table.isHidden(volume) ? placeOf(transaction.aru, volume) : undefined;
      if (place) enterVolume(transaction, loadVacancy(transaction, place.parent, place.name), place.name, volume);
      this.volumes.snapshots.take(
        transaction,
        volume,
        { name, uuid, wallMs, isAutomatic: true, isReceived: true },
        inoIn(volume, local),
      );
      shop.table.update(transaction.aru, volume, { frozenAt: undefined, transfer: undefined });
    });
  }

  private async noteMark(volume: number, frozenAt: Id): Promise<void> {
    const { shop, heading, mark } = this;
    await shop.inodes.disk.pushAll();
    await shop.change('shrink', ({ aru }) =>
      shop.table.update(aru, volume, { frozenAt, transfer: { uuid: heading.uuid, mark } }),
    );
  }

  private async breakOff(volume: number, since: Id, error: DozeError): Promise<never> {
    if (error instanceof InvalidStream || (await isSpoilt(this.shop, volume).catch(() => false))) {
      await this.volumes.rewinder.thaw(volume);
      throw new DozeError(error.code, `${error.message}. Nothing has changed`);
    }
    await succeeds(this.noteMark(volume, since).then(() => this.shop.inodes.disk.flush()));
    const token = tokenOf(this.shop.table.recordOf(volume).transfer!);
    throw new DozeError(
      error.code,
      `${error.message}. No file has changed. To go on, send again with --resume ${token}; dozefs receive --abort frees what has arrived`,
    );
  }
}

function blameStream(error: unknown): never {
  const { code, message } = asFault(error);
  throw error instanceof InvalidStream || poolErrors.includes(code) ? error : new InvalidStream(message);
}
