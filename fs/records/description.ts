// What a catalogue says of a file or directory: all but its data. docs/format-files.md describes it.
import { malformed, Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { maxFileBytes } from '../base/limits.js';
import { maxNanos } from '../base/time.js';
import type { Attributes, Ino, Time } from '../base/types.js';
import { isValidName } from './dirent.js';
import { maxOwnerId } from './inode.js';

const what = 'A catalogue';
const maxMode = 0o177777;

export interface Description extends Pick<Attributes, 'mode' | 'uid' | 'gid' | 'size' | 'atime' | 'mtime'> {
  /** Someone had it open for writing, so there may have been more to come. */
  readonly wasOpen: boolean;
  readonly names: readonly { readonly parent: Ino; readonly name: Bytes }[];
  readonly xattrs: readonly (readonly [name: Bytes, value: Bytes])[];
}

export function encodeDescription(it: Description): Bytes {
  const to = new Packer().uint(it.mode).uint(it.uid).uint(it.gid).uint(it.size).uint(Number(it.wasOpen));
  for (const { seconds, nanos } of [it.atime, it.mtime]) to.int(seconds).uint(nanos);
  to.list(it.names, ({ parent, name }) => to.uint(parent).bytes(name));
  return to.list(it.xattrs, ([name, value]) => to.bytes(name).bytes(value)).take();
}

export function decodeDescription(packed: Bytes): Description {
  const from = new Unpacker(packed, what);
  const time = (): Time => ({ seconds: from.int(), nanos: from.uint(maxNanos) });
  const description = {
    mode: from.uint(maxMode),
    uid: from.uint(maxOwnerId),
    gid: from.uint(maxOwnerId),
    size: from.uint(maxFileBytes),
    wasOpen: from.uint(1) === 1,
    atime: time(),
    mtime: time(),
    names: from.list(() => ({ parent: from.uint() as Ino, name: from.bytes() })),
    xattrs: from.list(() => [from.bytes(), from.bytes()] as const),
  };
  if (!description.names.every(({ name }) => isValidName(name))) throw malformed(what);
  return description;
}
