// A version is the value that a record had until some snapshot, its tag. A snapshot takes a record from the version
// with the least tag from its own id on, or else from the live key.
import type { Bytes } from '../../layout/base/packing.js';
import { idBytes, JournalKind, keyOf, numberBytes, numberText, prefixBytes, readNumber, type Id } from '../api/keys.js';
import type { Entry } from '../api/logical-disk.js';

const terminator = '\0\0';

/** Sorts as the keys do, and before all of this key's versions. */
export const versionsFrom = (key: Bytes): Bytes =>
  key.slice(0, idBytes) +
  String.fromCharCode(JournalKind.version) +
  key.slice(idBytes).replaceAll('\0', '\0\x01') +
  terminator;

export const versionKey = (key: Bytes, tag: number): Bytes => versionsFrom(key) + numberText(tag);
/** Sorts after all of this key's versions. */
export const versionsEnd = (key: Bytes): Bytes => `${versionsFrom(key)}\xff`;

export const encodeVersion = (value: Bytes | undefined): Bytes => (value === undefined ? '' : `\0${value}`);
export const valueOfVersion = (stored: Bytes): Bytes | undefined => (stored === '' ? undefined : stored.slice(1));

export interface Version {
  readonly key: Bytes;
  readonly tag: number;
  /** Undefined if the record did not exist. */
  readonly value: Bytes | undefined;
}

export function decodeVersion({ key, value }: Entry): Version {
  const escaped = key.slice(prefixBytes, -numberBytes - terminator.length);
  return {
    key: key.slice(0, idBytes) + escaped.replaceAll('\0\x01', '\0'),
    tag: readNumber(key, key.length - numberBytes),
    value: valueOfVersion(value),
  };
}

/** Says that an id has versions or past pieces from between this snapshot and the next. It lies under the snapshot's id. */
export const changedKey = (snapshot: Id, id: Id): Bytes => keyOf(snapshot, JournalKind.changed) + numberText(id);
export const changedEnd = (snapshot: Id): Bytes => keyOf(snapshot, JournalKind.changed + 1);
