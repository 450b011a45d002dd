// The device interface, with a real version (file-disk.ts) and a simulated one in the tests.

/** The unit of all I/O. It suits both 512e and 4Kn disks. */
export const blockBytes = 4096;

export const floorToBlock = (bytes: number): number => bytes - (bytes % blockBytes);
export const ceilToBlock = (bytes: number): number => floorToBlock(bytes + blockBytes - 1);

/** What is printed on a drive, as far as Linux knows it. */
export interface Nameplate {
  readonly model: string;
  readonly serial: string;
}

/** What a drive says of its own health. */
export interface SmartReport {
  readonly passed: boolean;
  /** It cannot read them, and waits for them to be written. Null for a kind of drive that does not tell. */
  readonly pendingSectors: number | null;
}

/**
 * Offsets and lengths are whole blocks, and buffers come from `Host.allocate`.
 * Calls run in the order they are made, so a flush covers every write made before it.
 * A call that the disk fails rejects with a `DozeError`. A crash may lose, reorder or tear (per 512 bytes) any write since the last flush.
 */
export interface Disk {
  readonly path: string;
  readonly sizeBytes: number;
  readonly kind: 'device' | 'image';
  readonly nameplate?: Nameplate;
  read(offset: number, into: Buffer): Promise<void>;
  write(offset: number, from: Buffer): Promise<void>;
  flush(): Promise<void>;
  close(): Promise<void>;
  /** Gives a range back to what lies beneath. It may then read as anything. */
  discard?(offset: number, bytes: number): Promise<void>;
  /** Brings `sizeBytes` up to date. */
  remeasure?(): Promise<void>;
  /** For a disk that was opened read-only. */
  allowWrites?(): Promise<void>;
  /** Says so if the disk has left its bus, or its path has come to mean another. It wakes nothing. */
  whyGone?(): Promise<string | undefined>;
  /** The format that the system recognizes on it, if any. */
  signature?(): Promise<string | undefined>;
}
