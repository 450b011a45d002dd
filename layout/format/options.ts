// Settings of the disks, with their defaults.
import type { Disk, SmartReport } from '../disk/disk.js';
import type { Cipher } from './cipher.js';
import type { KeyCost } from './keyring.js';

export interface FormatOptions {
  /** Neighbours in the list of disks pair up. */
  mirror?: boolean;
  /** Disks, or mirrored pairs, in each link. */
  stripe?: number;
  label?: string;
  logBytes?: number;
  groupBytes?: number;
  /** Pages the map of a parity disk however small. Only a test has reason to. */
  pagedMap?: boolean;
  /** Encrypts the pool under this passphrase, or key file. */
  key?: Buffer;
  /** Only a test has reason to set it. */
  keyCost?: KeyCost;
}

export interface PowerOptions {
  /** A body disk unused for this long goes to standby; 0 means never. */
  idleSeconds: number;
  /** The same for the head. */
  headIdleSeconds: number;
  maxAwakePercent: number;
  /** The start/stop budget of each disk. */
  spinUpsPerDay: number;
  wattsOn: number;
  wattsStandby: number;
  /** Puts a real device in standby, given the pool's disks and those that must stay awake. Without it, that is simulated. */
  standby?: (disk: Disk, awake: readonly Disk[], all: readonly Disk[]) => Promise<void>;
  /** Grows with the I/O of the drives under a device, whoever asks for it. */
  ioCount?: (disk: Disk) => number;
}

export interface LayoutOptions extends PowerOptions {
  readOnly: boolean;
  degraded: boolean;
  /** Give up what is damaged or gone, and mount writable. */
  acceptLoss: boolean;
  /** The paths of members to take back although another program has written on them. */
  reclaim?: string[];
  /** A passphrase, the contents of a key file, or the keys of an earlier opening. */
  key?: Buffer | Cipher;
  /** RAM for index nodes and file data together. */
  cacheBytes: number;
  flash?: Disk;
  /** Asks the drive under a disk that is awake. */
  smart?: (disk: Disk) => Promise<SmartReport | undefined>;
}

export const layoutDefaults: LayoutOptions = {
  readOnly: false,
  degraded: false,
  acceptLoss: false,
  cacheBytes: 128 << 20,
  idleSeconds: 600,
  headIdleSeconds: 0,
  maxAwakePercent: 100,
  // 300,000 rated start/stop cycles are rare; 50,000 over five years is 27 a day.
  spinUpsPerDay: 24,
  wattsOn: 12.8,
  wattsStandby: 7.2,
};
