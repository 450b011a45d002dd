// What the library's calls stand on: the pool itself, or an open unit's picture of it.
import type { MaybePromise } from '../../journal/api/attempt.js';
import type { View } from '../../journal/api/logical-disk.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { Attributes, Ino } from '../base/types.js';
import type { Steps } from './steps.js';

/** A transfer may be shorter than its buffer. */
export interface FileAccess {
  read(position: number, into: Buffer): MaybePromise<number>;
  write(where: number | 'append', data: Buffer): MaybePromise<number>;
  truncate(size: number): MaybePromise<unknown>;
  attributes(): MaybePromise<Attributes>;
  sync(): MaybePromise<void>;
  release(): void;
}

export interface Access {
  /** `read` may wait. */
  look<T>(read: (view: View) => T): MaybePromise<T>;
  /** May wait. */
  attributesOf(view: View, ino: Ino): Attributes;
  /** May wait. */
  willList?(directory: Ino): void;
  open(path: Bytes, flags: number, mode: number): MaybePromise<FileAccess>;
  change(steps: Steps): MaybePromise<void>;
}
