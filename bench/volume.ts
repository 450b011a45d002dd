// A freshly made filesystem, mounted for one run of one workload.
import { mkdirSync } from 'node:fs';
import { run, secondsOf } from './children.js';
import type { Filesystem, Place } from './filesystems.js';
import { Mount } from './mounts.js';

const formatLimitSeconds = 600;

export class Volume {
  readonly path: string;
  readonly devices: readonly string[];
  private readonly mounts: Mount[];

  constructor(
    readonly filesystem: Filesystem,
    private readonly place: Place,
  ) {
    this.path = place.path;
    this.devices = place.devices;
    mkdirSync(place.path, { recursive: true });
    this.mounts = filesystem.mounts(place).map((plan) => new Mount(plan));
  }

  async format(): Promise<void> {
    for (const argv of this.filesystem.format(this.place)) await run(argv, { limitSeconds: formatLimitSeconds });
  }

  async mount(): Promise<void> {
    for (const mount of this.mounts) await mount.attach();
  }

  /** Everything is on the devices when this returns. */
  async unmount(): Promise<void> {
    for (const mount of this.mounts.toReversed()) await mount.detach();
  }

  /** Empties the caches of this filesystem, and of no other. */
  async remount(): Promise<void> {
    await this.unmount();
    await this.mount();
  }

  /** Remounts, and returns the seconds that unmounting took. `sync` would not do: most FUSE daemons never hear of it. */
  async settle(): Promise<number> {
    const seconds = await secondsOf(() => this.unmount());
    await this.mount();
    return seconds;
  }

  async crash(): Promise<void> {
    for (const mount of this.mounts.toReversed()) await mount.abandon();
  }
}
