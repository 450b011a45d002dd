// POSIX ACLs in the form that Linux passes as xattrs, and how they relate to the mode. The kernel enforces them.
import { DozeError } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';

export const Tag = { owner: 0x01, user: 0x02, owningGroup: 0x04, group: 0x08, mask: 0x10, other: 0x20 } as const;

export interface AclEntry {
  readonly tag: number;
  readonly permissions: number;
  /** A user or group, for the tags that name one. */
  readonly id: number;
}

export type Acl = readonly AclEntry[];

const version = 2;
const headerBytes = 4;
const entryBytes = 8;
const permissionsAt = 2;
const idAt = 4;
const rwx = 7;
const noId = 2 ** 32 - 1;
const tags: readonly number[] = Object.values(Tag);

const isNamed = (tag: number): boolean => tag === Tag.user || tag === Tag.group;

export function encodeAcl(acl: Acl): Bytes {
  const buffer = Buffer.alloc(headerBytes + acl.length * entryBytes);
  buffer.writeUInt32LE(version);
  acl.forEach(({ tag, permissions, id }, index) => {
    const at = headerBytes + index * entryBytes;
    buffer.writeUInt16LE(tag, at);
    buffer.writeUInt16LE(permissions, at + permissionsAt);
    buffer.writeUInt32LE(id, at + idAt);
  });
  return buffer.toString('latin1');
}

/** Throws EINVAL unless the value is a valid ACL. One with no entries means "none". */
export function decodeAcl(value: Bytes): Acl {
  if (value === '') return [];
  const buffer = Buffer.from(value, 'latin1');
  if (buffer.length % entryBytes === headerBytes && buffer.readUInt32LE() === version) {
    const acl: AclEntry[] = [];
    for (let at = headerBytes; at < buffer.length; at += entryBytes) {
      const tag = buffer.readUInt16LE(at);
      const id = isNamed(tag) ? buffer.readUInt32LE(at + idAt) : noId;
      acl.push({ tag, permissions: buffer.readUInt16LE(at + permissionsAt), id });
    }
    if (acl.length === 0 || isValid(acl)) return acl;
  }
  throw new DozeError('EINVAL', 'the value is not a valid POSIX ACL');
}

function isValid(acl: Acl): boolean {
  let previous = 0;
  let seen = 0;
  for (const { tag, permissions, id } of acl) {
    if (!tags.includes(tag) || permissions > rwx) return false;
    if (isNamed(tag) ? tag < previous || id === noId : tag <= previous) return false;
    previous = tag;
    seen |= tag;
  }
  const required = Tag.owner | Tag.owningGroup | Tag.other | (seen & (Tag.user | Tag.group) ? Tag.mask : 0);
  return (seen & required) === required;
}

/** An ACL without a mask says no more than a mode does. */
export const isExtended = (acl: Acl): boolean => acl.some(({ tag }) => tag === Tag.mask);

/** The entries that the mode mirrors, each with the shift of its three bits. */
function shiftsOf(acl: Acl): Partial<Record<number, number>> {
  return { [Tag.owner]: 6, [isExtended(acl) ? Tag.mask : Tag.owningGroup]: 3, [Tag.other]: 0 };
}

export function modeOfAcl(acl: Acl): number {
  const shifts = shiftsOf(acl);
  let mode = 0;
  for (const { tag, permissions } of acl) {
    const shift = shifts[tag];
    if (shift !== undefined) mode |= permissions << shift;
  }
  return mode;
}

export function aclWithMode(acl: Acl, mode: number): Acl {
  const shifts = shiftsOf(acl);
  return acl.map((entry) => {
    const shift = shifts[entry.tag];
    return shift === undefined ? entry : { ...entry, permissions: (mode >> shift) & rwx };
  });
}
