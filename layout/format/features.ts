// What a release must know to read a pool, or to write to it. Every label has both masks.

export interface Features {
  readonly read: number;
  readonly write: number;
}

export const Feature = {
  /** Stamps, seats and birth times, which the first writable mount by 0.2 or later brings. */
  stamps: { read: 1, write: 0 },
  /** The pool has had more than one parity disk at a time, so each is void by itself, and may have factors. */
  secondParity: { read: 2, write: 0 },
  /** The map of a parity disk may lie partly in pages. */
  pagedMap: { read: 4, write: 0 },
  /** The index may have snapshots, volumes, clones and quotas. */
  snapshots: { read: 8, write: 0 },
  /** The pool has had a landing device, and the index may list pinned files. */
  landing: { read: 16, write: 0 },
  /** Labels have a keyring, and all else is sealed. */
  encryption: { read: 32, write: 0 },
} as const;

export const unionOf = (all: readonly Features[]): Features =>
  all.reduce((a, b) => ({ read: (a.read | b.read) >>> 0, write: (a.write | b.write) >>> 0 }), { read: 0, write: 0 });

export const hasFeature = (features: Features, { read, write }: Features): boolean =>
  (features.read & read) === read && (features.write & write) === write;

const known = unionOf(Object.values(Feature));
export const forbidsReading = ({ read }: Features): boolean => (read & ~known.read) !== 0;
export const forbidsWriting = ({ write }: Features): boolean => (write & ~known.write) !== 0;
