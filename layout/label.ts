// A disk's label: which pool it belongs to, and where. It lies in the first and the last block, and fits
// one 512-byte sector, so a crash leaves each copy either old or new.
import { crc32c } from '../native/addon.js';
import { blockBytes, floorToBlock, type Disk } from './disk.js';
import { assert, DozeError, messageOf } from './errors.js';
import { Geometry, maxDisks } from './geometry.js';
import type { Host } from './host.js';
import { malformed, Packer, Unpacker, type Bytes } from './packing.js';

export const formatVersion = 1;
/** No feature is defined yet. A flag that is not known here forbids mounting, or forbids writing. */
const knownFeatures = 0;

const magic = 'DOZEFS\r\n';
const sectorBytes = 512;
const field = { checksum: 8, version: 12, readFeatures: 16, writeFeatures: 20, body: 24 } as const;
export const uuidBytes = 16;
export const poolKeyBytes = 32;
export const maxPoolLabelBytes = 64;
/** Two members, and a third while one of them is being replaced. */
const maxRoster = 3;

/** What all labels of a pool have in common. */
export interface PoolIdentity {
  readonly uuid: Bytes;
  readonly key: Bytes;
  readonly name: Bytes;
  /** Members that each column should have: 2 with mirrors, else 1. */
  readonly copies: number;
  readonly writeFeatures: number;
}

export interface LinkIdentity {
  readonly number: number;
  /** Tells this link from an earlier one that had its number. */
  readonly serial: number;
  readonly geometry: Geometry;
}

export interface Label {
  readonly pool: PoolIdentity;
  readonly link: LinkIdentity;
  readonly column: number;
  readonly diskId: number;
  readonly sizeBytes: number;
  /** Picks the newer of the two copies. */
  readonly revision: number;
  /** The disks of this column that had every write when this label was written. */
  readonly roster: readonly number[];
}

const serialBytes = 6;
export const newSerial = (host: Host): number => host.randomBytes(serialBytes).readUIntLE(0, serialBytes);

export function packLink(packer: Packer, link: LinkIdentity): void {
  link.geometry.pack(packer.uint(link.number).uint(link.serial));
}

export function unpackLink(from: Unpacker): LinkIdentity {
  return { number: from.uint(maxDisks - 1), serial: from.uint(), geometry: Geometry.unpack(from) };
}

export function encodeLabel(label: Label, block: Buffer): void {
  const { pool } = label;
  const body = new Packer().bytes(pool.uuid).bytes(pool.key).bytes(pool.name).uint(pool.copies);
  packLink(body, label.link);
  body.uint(label.column).uint(label.diskId).uint(label.sizeBytes).uint(label.revision);
  body.list(label.roster, (id) => body.uint(id));
  assert(field.body + body.length <= sectorBytes, 'a label fits one sector');
  block.fill(0).write(magic, 'latin1');
  block.writeUInt32LE(formatVersion, field.version);
  block.writeUInt32LE(pool.writeFeatures, field.writeFeatures);
  block.write(body.take(), field.body, 'latin1');
  block.writeUInt32LE(crc32c(block, field.version, sectorBytes), field.checksum);
}

/** Undefined unless the block holds an intact label. Throws for one that this release cannot read. */
export function decodeLabel(block: Buffer, path: string): Label | undefined {
  if (block.toString('latin1', 0, magic.length) !== magic) return undefined;
  if (block.readUInt32LE(field.checksum) !== crc32c(block, field.version, sectorBytes)) return undefined;
  const version = block.readUInt32LE(field.version);
  if (version !== formatVersion || block.readUInt32LE(field.readFeatures) & ~knownFeatures) {
    throw new DozeError('ENOTSUP', `${path} has a newer format (version ${version}) than this dozefs reads; upgrade`);
  }
  const what = `The label of ${path}`;
  const from = new Unpacker(block.toString('latin1', field.body, sectorBytes), what);
  const writeFeatures = block.readUInt32LE(field.writeFeatures);
  const label: Label = {
    pool: { uuid: from.bytes(), key: from.bytes(), name: from.bytes(), copies: from.uint(2), writeFeatures },
    link: unpackLink(from),
    column: from.uint(),
    diskId: from.uint(),
    sizeBytes: from.uint(),
    revision: from.uint(),
    roster: from.list(() => from.uint()),
  };
  const { pool, link } = label;
  const sound =
    pool.uuid.length === uuidBytes &&
    pool.key.length === poolKeyBytes &&
    pool.name.length <= maxPoolLabelBytes &&
    pool.copies > 0 &&
    label.column < link.geometry.columns &&
    label.sizeBytes >= link.geometry.diskBytes &&
    label.roster.length <= maxRoster;
  if (!sound) throw malformed(what);
  return label;
}

export const forbidsWriting = (pool: PoolIdentity): boolean => (pool.writeFeatures & ~knownFeatures) !== 0;
export const labelOffsets = (sizeBytes: number): number[] => [0, floorToBlock(sizeBytes) - blockBytes];

export interface FoundLabel {
  readonly label: Label;
  /** Both copies are there, and the same. */
  readonly intact: boolean;
}

/** Throws if the disk cannot be read at either end. */
export async function readLabel(disk: Disk, host: Host): Promise<FoundLabel | undefined> {
  if (disk.sizeBytes < blockBytes) return undefined;
  const block = host.allocate(blockBytes);
  const errors: unknown[] = [];
  const copyAt = (offset: number): Promise<Label | undefined> =>
    disk.read(offset, block).then(
      () => decodeLabel(block, disk.path),
      (error: unknown) => void errors.push(error),
    );
  const front = await copyAt(0);
  // A disk that has grown keeps its second copy where its end was.
  const back = await copyAt(labelOffsets(Math.min(front?.sizeBytes ?? Infinity, disk.sizeBytes))[1]);
  if (front && back && front.diskId === back.diskId) {
    return { label: back.revision > front.revision ? back : front, intact: back.revision === front.revision };
  }
  const label = front ?? back;
  if (label) return { label, intact: false };
  if (errors.length > 0) throw new DozeError('EIO', `${disk.path} cannot be read: ${messageOf(errors[0])}`);
  return undefined;
}

export const uuidText = (pool: PoolIdentity): string =>
  Buffer.from(pool.uuid, 'latin1')
    .toString('hex')
    .replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
export const nameText = (pool: PoolIdentity): string => Buffer.from(pool.name, 'latin1').toString();

export interface DiskIdentity {
  uuid: string;
  label: string;
  link: number;
  diskId: number;
  sizeBytes: number;
  /** A mirror member that was written without its partner, so it may hold data that no other disk has. */
  ranAlone: boolean;
}

export async function identify(disk: Disk, host: Host): Promise<DiskIdentity | undefined> {
  const found = await readLabel(disk, host);
  if (!found) return undefined;
  const { pool, link, diskId, sizeBytes, roster } = found.label;
  const ranAlone = pool.copies > 1 && roster.length === 1 && roster[0] === diskId;
  return { uuid: uuidText(pool), label: nameText(pool), link: link.number, diskId, sizeBytes, ranAlone };
}
