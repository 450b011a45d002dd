// What the frames of a stream hold. docs/format-stream.md specifies it. Inodes go by the local parts of their numbers.
import { idsPerVolume, rootId } from '../../journal/api/keys.js';
import { DozeError, asFault } from '../../layout/base/errors.js';
import { Bytes, Packer, Unpacker } from '../../layout/base/packing.js';
import { uuidBytes } from '../../journal/api/past.js';
import { maxFileBytes, maxNameBytes } from '../base/limits.js';
import { permissionBits, S_IFMT } from '../base/modes.js';
import { clampTime, maxNanos } from '../base/time.js';
import { Time } from '../base/types.js';
import { isValidName } from '../records/dirent.js';
import { Inode, maxOwnerId, maxRdev } from '../records/inode.js';
import { Mark, Transfer } from '../records/volume.js';

/** No name can be in the way of another, and no directory can come to lie in itself, since all names go first. */
export const Phase = { unlinking: 0, filling: 1, linking: 2 } as const;
export const startMark: Mark = [Phase.unlinking, 0, 0];
export const compareMarks = (a: Mark, b: Mark): number => a[0] - b[0] || a[1] - b[1] || a[2] - b[2];
/** It leaves the receiver numbers of its own. */
const maxLocal = idsPerVolume / 2;
const maxWallMs = 8.64e15;

export interface Heading {
  readonly name: Bytes;
  readonly uuid: Bytes;
  readonly wallMs: number;
  /** Of the snapshot. All its inodes have less. */
  readonly local: number;
  /** Both are empty in a whole stream. */
  readonly baseName: Bytes;
  readonly baseUuid: Bytes;
  readonly from: Mark;
  readonly dataBytes: number;
}

export interface InodeOrder extends Pick<
  Inode,
  'mode' | 'uid' | 'gid' | 'rdev' | 'size' | 'atime' | 'mtime' | 'ctime' | 'birth'
> {
  readonly kind: 'inode';
  readonly local: number;
  /** The base does not have it. */
  readonly isNew: boolean;
  /** Those of chattr. */
  readonly fileFlags: number;
  readonly target: Bytes;
  readonly xattrs: readonly (readonly [name: Bytes, value: Bytes])[];
}

export type Order =
  | { readonly kind: 'unlink'; readonly local: number; readonly name: Bytes }
  | { readonly kind: 'erase'; readonly local: number }
  | InodeOrder
  | { readonly kind: 'hole' | 'data'; readonly local: number; readonly offset: number; readonly length: number }
  | { readonly kind: 'link'; readonly local: number; readonly name: Bytes; readonly child: number }
  | { readonly kind: 'end'; readonly local: number };

const kinds = ['end', 'unlink', 'erase', 'inode', 'hole', 'data', 'link'] as const;

/** Its sums hold, so sending it again would not help. */
export class InvalidStream extends DozeError {
  constructor(why: string) {
    super('EBADMSG', `the stream is not valid: ${why}`);
  }
}

const packer = new Packer();
const packMark = ([phase, local, offset]: Mark): Packer => packer.uint(phase).uint(local).uint(offset);
const unpackMark = (from: Unpacker): Mark => [from.uint(Phase.linking), from.uint(maxLocal), from.uint(maxFileBytes)];
const packTime = ({ seconds, nanos }: Time): Packer => packer.int(seconds).uint(nanos);
const unpackTime = (from: Unpacker): Time => clampTime({ seconds: from.int(), nanos: from.uint(maxNanos) });

function unpacking<T>(records: Bytes, unpack: (from: Unpacker) => T): T {
  try {
    const from = new Unpacker(records, 'a frame');
    const result = unpack(from);
    if (from.done) return result;
  } catch (error) {
    asFault(error);
  }
  throw new InvalidStream('a frame is malformed');
}

export function encodeHeading(it: Heading): Bytes {
  packer.bytes(it.name).bytes(it.uuid).uint(it.wallMs).uint(it.local).bytes(it.baseName).bytes(it.baseUuid);
  return packMark(it.from).uint(it.dataBytes).take();
}

export function decodeHeading(records: Bytes): Heading {
  const heading = unpacking(records, (from) => ({
    name: from.bytes(),
    uuid: from.bytes(),
    wallMs: from.uint(maxWallMs),
    local: from.uint(maxLocal),
    baseName: from.bytes(),
    baseUuid: from.bytes(),
    from: unpackMark(from),
    dataBytes: from.uint(),
  }));
  const { name, uuid, local, baseName } = heading;
  if (isValidName(name) && uuid.length === uuidBytes && local > rootId && baseName.length <= maxNameBytes)
    return heading;
  throw new InvalidStream('its heading is malformed');
}

export function encodeOrder(order: Order): Bytes {
  packer.uint(kinds.indexOf(order.kind)).uint(order.local);
  if (order.kind === 'unlink' || order.kind === 'link') packer.bytes(order.name);
  if (order.kind === 'link') packer.uint(order.child);
  if (order.kind === 'hole' || order.kind === 'data') packer.uint(order.offset).uint(order.length);
  if (order.kind === 'inode') {
    packer
      .uint(Number(order.isNew))
      .uint(order.mode)
      .uint(order.uid)
      .uint(order.gid)
      .uint(order.rdev)
      .uint(order.size)
      .uint(order.fileFlags);
    for (const time of [order.atime, order.mtime, order.ctime]) packTime(time);
    packer.list(order.birth ? [order.birth] : [], packTime).bytes(order.target);
    packer.list(order.xattrs, ([name, value]) => packer.bytes(name).bytes(value));
  }
  return packer.take();
}

function unpackOrder(from: Unpacker): Order {
  const [kind, local] = [kinds[from.uint(kinds.length - 1)], from.uint(maxLocal)];
  if (kind === 'unlink') return { kind, local, name: from.bytes() };
  if (kind === 'link') return { kind, local, name: from.bytes(), child: from.uint(maxLocal) };
  if (kind === 'hole' || kind === 'data')
    return { kind, local, offset: from.uint(maxFileBytes), length: from.uint(maxFileBytes) };
  if (kind !== 'inode') return { kind, local };
  return {
    kind,
    local,
    isNew: from.uint(1) === 1,
    mode: from.uint(S_IFMT | permissionBits),
    uid: from.uint(maxOwnerId),
    gid: from.uint(maxOwnerId),
    rdev: from.uint(maxRdev),
    size: from.uint(maxFileBytes),
    fileFlags: from.uint(2 ** 31 - 1),
    atime: unpackTime(from),
    mtime: unpackTime(from),
    ctime: unpackTime(from),
    birth: from.uint(1) ? unpackTime(from) : undefined,
    target: from.bytes(),
    xattrs: from.list(() => [from.bytes(), from.bytes()] as const),
  };
}

/** `mark` is where the stream can be taken up once these orders have been carried out. */
export const encodeBatch = (mark: Mark, orders: Bytes[]): Bytes =>
  packMark(mark).uint(orders.length).take() + orders.join('');

export const decodeBatch = (records: Bytes): { mark: Mark; orders: Order[] } =>
  unpacking(records, (from) => ({ mark: unpackMark(from), orders: from.list(() => unpackOrder(from)) }));

const tokenUuidBytes = 4;

/** What `send --resume` takes. */
export const tokenOf = ({ uuid, mark }: Transfer): string =>
  [Buffer.from(uuid, 'latin1').toString('hex', 0, tokenUuidBytes), ...mark].join('-');

export function markOfToken(token: string, uuid: Bytes): Mark {
  const [, phase, local, offset] = token.split('-').map(Number);
  const mark = [phase, local, offset] as const;
  const fits =
    mark.every(Number.isSafeInteger) && phase <= Phase.linking && local <= maxLocal && offset <= maxFileBytes;
  if (fits && tokenOf({ uuid, mark }) === token) return mark;
  // The snapshot that was on its way may have been deleted. The receiver then discards what it has of that.
  if (fits && /^[\da-f]{8}(-\d+){3}$/.test(token)) return startMark;
  throw new DozeError('EINVAL', `"${token}" is not the token of a transfer; dozefs receive --token prints that`);
}
