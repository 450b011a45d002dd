// The device interface, with a real version (file-disk.ts) and a simulated one in the tests.

/** The unit of all I/O. It suits both 512e and 4Kn disks. */
export const blockBytes = 4096;

export const floorToBlock = (bytes: number): number => bytes - (bytes % blockBytes);
export const ceilToBlock = (bytes: number): number => floorToBlock(bytes + blockBytes - 1);

/**
 * Offsets and lengths are whole blocks, and buffers come from `Host.allocate`.
 * Calls run in the order they are made, so a flush covers every write made before it.
 * A call that the disk fails rejects with a `DozeError`. A crash may lose, reorder or tear (per 512 bytes) any write since the last flush.
 */
export interface Disk {
  readonly path: string;
  readonly sizeBytes: number;
  readonly kind: 'device' | 'image';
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
  /** The format that the system recognizes on it, if any. */
  signature?(): Promise<string | undefined>;
}
