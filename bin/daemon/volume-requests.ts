// Does what is asked about volumes, snapshots, quotas and streams.
import { join } from 'node:path';
import { accessBits } from '../../fs/base/modes.js';
import { Ino } from '../../fs/base/types.js';
import { numberOfSubject } from '../../fs/records/quota.js';
import { abortTransfer, receive, tokenAt, type Destination } from '../../fs/transfer/receiver.js';
import { changesBetween } from '../../fs/volumes/changes.js';
import { Volumes, type VolumeInfo } from '../../fs/volumes/volumes.js';
import { volumeOf } from '../../journal/api/keys.js';
import { present } from '../../journal/api/past.js';
import { assert, DozeError, messageOf } from '../../layout/base/errors.js';
import { Bytes } from '../../layout/base/packing.js';
import type { Progress } from '../../journal/api/pool-admin.js';
import { send } from '../../fs/transfer/sender.js';
import { Reply, decodeRequest, encodeMessage } from '../control/messages.js';
import { VolumeResults, isVolumeRequest, VolumeRequest } from '../control/volume-messages.js';
import { textOfName, shellWord, formatBytes } from '../text/text.js';
import { FileSystem } from '../../fs/filesystem.js';
import { Channel } from '../control/server.js';

type Result = VolumeResults[keyof VolumeResults];

/** The second must fit an xattr, whatever the names. */
const snapshotsPerPage = { socket: 4096, desk: 32 };
const diffBatchChars = 64 << 10;
/** Snapshots count against no quota, so one user must not take all that a pool may have. */
const maxUserSnapshots = 1000;
const maxAdvisedNames = 8;
const ownersCommands = ['snapshot-create', 'snapshot-delete', 'snapshot-rollback', 'snapshot-keep'];

const noChannel: Channel = {
  input: () => assert(false, 'a user moves no stream') as never,
  write: async () => assert(false, 'a user moves no stream'),
};

export class VolumeRequests {
  private readonly volumes: Volumes;

  constructor(
    private readonly files: FileSystem,
    private readonly log: (message: string) => void,
  ) {
    this.volumes = files.volumes;
  }

  /** For one who has left it on the directory `ino`, and is neither root nor the one who mounted. */
  async answerUser(uid: number, ino: Ino, line: Bytes): Promise<Bytes> {
    let reply: Reply;
    try {
      const request = decodeRequest(Buffer.from(line, 'latin1'));
      if (!isVolumeRequest(request) || !('ino' in request) || request.ino !== ino)
        throw new DozeError('EACCES', 'only root may do that');
      await this.requireAllowed(uid, request);
      reply = { result: await this.answer(request, () => {}, noChannel, snapshotsPerPage.desk) };
    } catch (error) {
      reply = { error: messageOf(error) };
    }
    return Buffer.from(encodeMessage(reply)).toString('latin1');
  }

  async answer(
    request: VolumeRequest,
    progress: Progress,
    channel: Channel,
    pageSize = snapshotsPerPage.socket,
  ): Promise<Result> {
    const { volumes } = this;
    if (request.command === 'volume-list') {
      const { quotas } = this.files.inodes;
      const limitOf = (volume: number): number | null =>
        quotas.of(volume).get(numberOfSubject({ volume, kind: 'volume', id: 0 }))?.limitBytes ?? null;
      return (await volumes.list()).map((it) => ({ ...it, limitBytes: limitOf(it.volume) }));
    }
    const ino = request.ino as Ino;
    if (request.command === 'volume-create')
      return volumes.create(ino, request.entry, accessBits, request).then(() => null);
    const entry = 'entry' in request ? request.entry : undefined;
    const to: Destination = entry === undefined ? { volume: await volumes.at(ino) } : { parent: ino, name: entry };
    if (request.command === 'receive') return receive(volumes, to, channel.input(), progress);
    if (request.command === 'receive-token') return (await tokenAt(volumes, to)) ?? null;
    if (request.command === 'receive-abort') return abortTransfer(volumes, to);

    const volume = volumeOf(ino);
    const note = async (what: string): Promise<void> =>
      this.log(`${what} ${textOfName((await this.files.pathOf(ino)) ?? '')}`);
    switch (request.command) {
      case 'snapshot-create':
        return (await volumes.snapshots.create(volume, request.name)).name;
      case 'snapshot-list':
        return this.page(volume, request.first, pageSize);
      case 'snapshot-keep':
        if (request.keep) await volumes.schedule.set(volume, request.keep);
        return volumes.shop.table.recordOf(volume).keep;
      case 'quota-list':
        return volumes.limits.list(volume);
      case 'volume-delete': {
        const path = await this.files.pathOf(ino);
        await volumes.delete(volume, request.dropsSnapshots);
        this.log(`deleted the volume ${textOfName(path ?? '')}`);
        break;
      }
      case 'snapshot-delete':
        await volumes.snapshots.delete(volume, request.names);
        await note(`deleted ${request.names.map(textOfName).join(', ')} from the snapshots of`);
        break;
      case 'snapshot-rollback':
        await volumes.rewinder.rollBack(volume, request.name, request.dropsLater, request.acceptLoss);
        await note(`rolled back to ${textOfName(request.name)}:`);
        break;
      case 'snapshot-diff':
        await this.diff(volume, request.since, request.until, channel);
        break;
      case 'quota-set':
        await volumes.limits.set(
          { volume, kind: request.kind, id: request.kind === 'volume' ? 0 : request.id },
          request.limitBytes,
        );
        break;
      case 'send':
        for await (const frame of send(volumes, volume, request.name, { ...request, progress }))
          await channel.write(frame);
    }
    return null;
  }

  /** Says which snapshots to delete for room: the fewest and oldest of the volume whose snapshots hold most. */
  async adviceForRoom(mountpoint: string): Promise<string | undefined> {
    const volumes = (await this.volumes.list()).sort((a, b) => b.heldBytes - a.heldBytes || b.snapshots - a.snapshots);
    const pathOf = ({ path }: VolumeInfo): string => shellWord(join(mountpoint, textOfName(path.slice(1))));
    const receiving = volumes.find((it) => it.isReceiving && !this.volumes.shop.table.taken.has(it.volume));
    const abort =
      receiving && `An unfinished transfer takes room, which dozefs receive --abort ${pathOf(receiving)} frees`;
    const deletion = volumes.map((it) => this.deletionIn(it, pathOf(it))).find(Boolean);
    return [abort, deletion].filter(Boolean).join('. ') || undefined;
  }

  private deletionIn(most: VolumeInfo, path: string): string | undefined {
    const own = this.volumes.shop.past.snapshotsOf(most.volume);
    // The next stream needs it.
    const base = own.findLast(({ isReceived }) => isReceived);
    const all = own.filter((it) => it !== base);
    const oldest = most.heldBytes ? all.slice(0, all.findIndex(({ heldBytes }) => heldBytes > 0) + 1) : all;
    if (oldest.length === 0) return undefined;
    const names = oldest.slice(0, maxAdvisedNames).map(({ name }) => shellWord(textOfName(name)));
    const gain =
      oldest.length > names.length
        ? 'To begin with the oldest'
        : most.heldBytes
          ? `To free up to ${formatBytes(oldest.at(-1)!.heldBytes)}`
          : 'To end that';
    const held = most.heldBytes
      ? `hold ${formatBytes(most.heldBytes)} of deleted data`
      : 'keep the files that they show, even if you delete those';
    const orFewer = names.length > 1 && most.heldBytes ? ' (the last ones alone may be enough)' : '';
    const flagsEnd = names.some((name) => /^'?-/.test(name)) ? '-- ' : '';
    return `The snapshots of ${path} ${held}. ${gain}${orFewer}, run dozefs snapshot delete ${flagsEnd}${path} ${names.join(' ')}`;
  }

  private async requireAllowed(uid: number, request: VolumeRequest & { ino: number }): Promise<void> {
    const volume = await this.volumes.at(request.ino as Ino);
    if (request.command === 'snapshot-list' || (request.command === 'snapshot-keep' && !request.keep)) return;
    if (!ownersCommands.includes(request.command)) throw new DozeError('EACCES', 'only root may do that');
    if ((await this.files.getattr(request.ino as Ino)).uid !== uid)
      throw new DozeError('EACCES', "only root and the volume's owner may do that");
    const wanted =
      request.command === 'snapshot-keep'
        ? Object.values(request.keep!).reduce((sum, count) => sum + count, 0)
        : request.command === 'snapshot-create'
          ? this.volumes.shop.past.snapshotsOf(volume).length + 1
          : 0;
    if (wanted > maxUserSnapshots)
      throw new DozeError('EDQUOT', `only root may give a volume more than ${maxUserSnapshots} snapshots`);
  }

  private page(volume: number, first: number, size: number): VolumeResults['snapshot-list'] {
    const rest = this.volumes.shop.past.snapshotsOf(volume).filter(({ id }) => id >= first);
    const snapshots = rest.slice(0, size).map(({ name, wallMs, heldBytes, isAutomatic, lacksData, isBlind }) => ({
      name,
      wallMs,
      heldBytes,
      isAutomatic,
      isDamaged: lacksData || isBlind,
    }));
    return { snapshots, next: rest.at(size)?.id ?? null };
  }

  private async diff(volume: number, since: Bytes, until: Bytes | undefined, channel: Channel): Promise<void> {
    const { shop, snapshots } = this.volumes;
    if (!shop.inodes.disk.readOnly) await shop.inodes.disk.pushAll();
    const ends = [since, until ?? since].map((name) => snapshots.requireComparable(snapshots.named(volume, name)));
    const [older, newer] = [ends[0].id, until === undefined ? (shop.table.frozen.get(volume) ?? present) : ends[1].id];
    if (newer < older) throw new DozeError('EINVAL', 'name the older snapshot first');
    let batch = '';
    for await (const change of snapshots.holding(ends, changesBetween(shop, older, newer))) {
      if ((batch += `${JSON.stringify(change)}\n`).length < diffBatchChars) continue;
      await channel.write(Buffer.from(batch, 'latin1'));
      batch = '';
    }
    if (batch) await channel.write(Buffer.from(batch, 'latin1'));
  }
}
