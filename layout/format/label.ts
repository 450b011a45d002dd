// A disk's label: which pool it belongs to, and where. It lies in the first and the last block, and fits
// one 512-byte sector, so a crash leaves each copy either old or new. A keyring spans sectors, so it follows twice.
import { crc32c } from '../../native/addon.js';
import { assert } from '../base/errors.js';
import type { Host } from '../base/host.js';
import { malformed, Packer, Unpacker, type Bytes } from '../base/packing.js';
import { Refusal } from '../base/problem.js';
import { blockBytes, floorToBlock } from '../disk/disk.js';
import { Feature, forbidsReading, hasFeature, unionOf, type Features } from './features.js';
import { Geometry, maxDisks } from './geometry.js';
import { decodeKeyring, encodeKeyring, type Keyring } from './keyring.js';

export const formatVersion = 1;
const magic = 'DOZEFS\r\n';
export const labelBytes = 512;
const keyringOffsets = [labelBytes, 5 * labelBytes];
const keyringField = { checksum: 0, length: 4, body: 6 } as const;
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
  /** The members that mkfs gave each column: 2 with mirrors, else 1. */
  readonly copies: number;
  readonly features: Features;
  readonly keyring?: Keyring;
}

/**
 * A meta device holds the spare index, and a parity disk protects the data links. A landing link is flash that stays the
 * head, and holds files until they move to a data link.
 */
export const roles = ['data', 'meta', 'parity', 'landing'] as const;
export type Role = (typeof roles)[number];

export const holdsFiles = ({ role }: { role: Role }): boolean => role === 'data' || role === 'landing';

export interface LinkIdentity {
  readonly number: number;
  /** Tells this link from an earlier one that had its number. */
  readonly serial: number;
  readonly geometry: Geometry;
  readonly role: Role;
}

/** Parity that was begun in such a generation, or before, has missed writes. */
export interface Voids {
  readonly all: number;
  /** By the number of the parity disk's link. */
  readonly each: ReadonlyMap<number, number>;
}

export const noVoids: Voids = { all: 0, each: new Map() };
export const voidAtOf = ({ all, each }: Voids, link: number): number => Math.max(all, each.get(link) ?? 0);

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
  /** The disk's progress: the generation of an anchor that was in force while it had every write. 0 at first. */
  readonly stamp: number;
  /** Its first stamp, if it came as a replacement. */
  readonly joined: number;
  readonly voids: Voids;
}

const serialBytes = 6;
export const newSerial = (host: Host): number => host.randomBytes(serialBytes).readUIntLE(0, serialBytes);

export function packLink(packer: Packer, link: LinkIdentity): void {
  link.geometry.pack(packer.uint(link.number).uint(link.serial));
}

/** Its role lies further on. */
export function unpackLink(from: Unpacker): Omit<LinkIdentity, 'role'> {
  return { number: from.uint(maxDisks - 1), serial: from.uint(), geometry: Geometry.unpack(from) };
}

export const unpackRole = (from: Unpacker): Role => roles[from.uint(roles.length - 1)];

/** A keyring changes in two writes, of which the first keeps the former as the `second`. */
export function encodeLabel(label: Label, block: Buffer, second = label.pool.keyring): void {
  const { pool } = label;
  const body = new Packer().bytes(pool.uuid).bytes(pool.key).bytes(pool.name).uint(pool.copies);
  packLink(body, label.link);
  body.uint(label.column).uint(label.diskId).uint(label.sizeBytes).uint(label.revision);
  body
    .list(label.roster, (id) => body.uint(id))
    .uint(label.stamp)
    .uint(label.joined)
    .uint(roles.indexOf(label.link.role))
    .uint(label.voids.all)
    .list([...label.voids.each], ([link, generation]) => body.uint(link).uint(generation));
  block.fill(0).write(magic, 'latin1');
  for (const [nth, keyring] of [pool.keyring, second].entries())
    if (keyring) putKeyring(keyring, block.subarray(keyringOffsets[nth]));
  assert(field.body + body.length <= labelBytes, 'a label fits one sector');
  block.writeUInt32LE(formatVersion, field.version);
  const features =
    label.stamp > 0 || label.link.role !== 'data' ? unionOf([pool.features, Feature.stamps]) : pool.features;
  block.writeUInt32LE(features.read, field.readFeatures);
  block.writeUInt32LE(features.write, field.writeFeatures);
  block.write(body.take(), field.body, 'latin1');
  block.writeUInt32LE(crc32c(block, field.version, labelBytes), field.checksum);
}

/** Undefined unless the block holds an intact label. Throws for one that this release cannot read. */
export function decodeLabel(block: Buffer, path: string): Label | undefined {
  if (block.toString('latin1', 0, magic.length) !== magic) return undefined;
  if (block.readUInt32LE(field.checksum) !== crc32c(block, field.version, labelBytes)) return undefined;
  const version = block.readUInt32LE(field.version);
  const features = { read: block.readUInt32LE(field.readFeatures), write: block.readUInt32LE(field.writeFeatures) };
  if (version !== formatVersion || forbidsReading(features)) {
    throw new Refusal(
      'newer-format',
      [],
      `${path} has a newer format (version ${version}) than this dozefs reads; upgrade`,
    );
  }
  const what = `The label of ${path}`;
  const from = new Unpacker(block.toString('latin1', field.body, labelBytes), what);

  const fields = {
    pool: { uuid: from.bytes(), key: from.bytes(), name: from.bytes(), copies: from.uint(2), features },
    link: unpackLink(from),
    column: from.uint(),
    diskId: from.uint(),
    sizeBytes: from.uint(),
    revision: from.uint(),
    roster: from.list(() => from.uint()),
    stamp: from.uint(),
    joined: from.uint(),
  };
  const label: Label = {
    ...fields,
    link: { ...fields.link, role: unpackRole(from) },
    voids: { all: from.uint(), each: new Map(from.list(() => [from.uint(maxDisks - 1), from.uint()])) },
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
  if (!hasFeature(features, Feature.encryption)) return label;
  const keyring = keyringOffsets.map((at) => keyringIn(block.subarray(at), what)).find(Boolean);
  return keyring && { ...label, pool: { ...pool, keyring } };
}

function putKeyring(keyring: Keyring, into: Buffer): void {
  const { checksum, length, body } = keyringField;
  const end = body + into.write(encodeKeyring(keyring), body, 'latin1');
  into.writeUInt16LE(end - body, length);
  into.writeUInt32LE(crc32c(into, length, end), checksum);
}

function keyringIn(stored: Buffer, what: string): Keyring | undefined {
  const { checksum, length, body } = keyringField;
  const end = body + stored.readUInt16LE(length);
  const isIntact = end <= stored.length && stored.readUInt32LE(checksum) === crc32c(stored, length, end);
  return isIntact ? decodeKeyring(stored.toString('latin1', body, end), what) : undefined;
}

export const labelOffsets = (sizeBytes: number): number[] => [0, floorToBlock(sizeBytes) - blockBytes];

/** It was written without a partner, so it may hold data that no other disk has. */
export const ranAlone = ({ roster, diskId }: Label): boolean => roster.length === 1 && roster[0] === diskId;

export const uuidText = (pool: PoolIdentity): string =>
  Buffer.from(pool.uuid, 'latin1')
    .toString('hex')
    .replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
export const nameText = (pool: PoolIdentity): string => Buffer.from(pool.name, 'latin1').toString();
