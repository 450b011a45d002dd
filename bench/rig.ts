// Modelled hard disks as block devices. They seek, spin down and lose power; rig/model.c has the mechanics.
import { mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { findProgram, run } from './children.js';
import { defer } from './cleanup.js';
import type { Devices } from './devices.js';
import { Mount } from './mounts.js';

const sources = fileURLToPath(new URL('../../bench/rig/', import.meta.url));
export const modelledHdparm = join(sources, 'hdparm');
const spinUpSeconds = 6;
/** What most workloads stay within. */
const usualBytes = 3 * 2 ** 30;

export interface DiskCounts {
  standby: boolean;
  reads: number;
  writes: number;
  flushes: number;
  readBytes: number;
  writtenBytes: number;
  seeks: number;
  spinUps: number;
  busySeconds: number;
}

async function build(folder: string): Promise<string> {
  const flagsOfFuse = (): Promise<string> => run(['pkg-config', '--cflags', '--libs', 'fuse3']);
  const flags = await flagsOfFuse().catch(async () => {
    if (!findProgram('apt-get')) throw new Error("modelled disks need pkg-config and libfuse 3's headers");
    console.error('installing libfuse3-dev and pkg-config...');
    const options = { limitSeconds: 600, env: { DEBIAN_FRONTEND: 'noninteractive' } };
    await run(['apt-get', 'update', '-qq'], options);
    await run(['apt-get', 'install', '-y', '--no-install-recommends', 'libfuse3-dev', 'pkg-config'], options);
    return flagsOfFuse();
  });
  const program = join(folder, 'disks');
  await run([
    'cc',
    '-O2',
    '-o',
    program,
    ...['disks.c', 'contents.c', 'model.c', 'shingles.c'].map((name) => join(sources, name)),
    ...flags.trim().split(/\s+/),
    '-lm',
  ]);
  return program;
}

/** As rig/shingles.h numbers them. */
const firmwares = ['conventional', 'shingled', 'shingled, many logs'] as const;
export type Firmware = (typeof firmwares)[number];

export class Rig implements Devices {
  /** From the next `blank` on. */
  firmware: Firmware = 'conventional';

  private constructor(
    private readonly mountpoint: string,
    readonly paths: readonly string[],
    readonly description: string,
  ) {}

  /** It lasts until the innermost scope ends. What is written to it stays in RAM. */
  static async up(scratch: string, count: number, bytes: number): Promise<Rig> {
    const folder = mkdtempSync(join(scratch, 'rig-'));
    const path = join(folder, 'served');
    mkdirSync(path);
    const mount = [await build(folder), path, ...[count, bytes, spinUpSeconds].map(String)];
    await new Mount({ path, mount, daemonSays: '' }).attach();
    const paths: string[] = [];
    for (let nth = 0; nth < count; nth++) {
      const device = (await run(['losetup', '--find', '--show', join(path, `disk${nth}`)], { shielded: true })).trim();
      defer(() => run(['losetup', '--detach', device], { shielded: true }));
      for (const [name, value] of Object.entries({ rotational: '1', scheduler: 'mq-deadline' })) {
        const setting = `/sys/block/${basename(device)}/queue/${name}`;
        // A loop device keeps its settings for its next user.
        const before = /\[(.*)\]|^\d/.exec(readFileSync(setting, 'utf8'))!;
        writeFileSync(setting, value);
        defer(() => writeFileSync(setting, before[1] ?? before[0]));
      }
      paths.push(device);
    }
    const rig = new Rig(
      path,
      paths,
      `${count} modelled hard ${count === 1 ? 'disk' : 'disks'} of ${bytes / 2 ** 30} GiB`,
    );
    defer(() => rig.tell('on'));
    return rig;
  }

  get counts(): DiskCounts[] {
    return JSON.parse(readFileSync(join(this.mountpoint, 'stats'), 'utf8'));
  }

  async blank(): Promise<void> {
    for (const nth of this.paths.keys()) await this.renew(nth);
    this.tell(`firmware ${firmwares.indexOf(this.firmware)}`);
    this.reserve(usualBytes);
  }

  /** Has memory ready for so much more data, so that finding it does not slow the disks. */
  reserve(bytes: number): void {
    this.tell(`reserve ${bytes}`);
  }

  /** Puts a new, blank disk in that place. */
  async renew(nth: number): Promise<void> {
    await run(['blockdev', '--flushbufs', this.paths[nth]]).catch(() => {});
    this.tell(`renew ${nth}`);
  }

  fail(nth: number): void {
    this.tell(`fail ${nth}`);
  }

  /** For filling the disks quickly. */
  async withoutDelays<T>(work: () => Promise<T>): Promise<T> {
    this.tell('timed 0');
    try {
      return await work();
    } finally {
      this.tell('timed 1');
    }
  }

  /** All I/O fails until `restorePower`. */
  cutPower(seed: number): void {
    this.tell(`cut ${seed}`);
  }

  async restorePower(): Promise<void> {
    // The kernel's copy of each device is what a reboot would forget.
    for (const path of this.paths) await run(['blockdev', '--flushbufs', path]).catch(() => {});
    this.tell('on');
  }

  private tell(order: string): void {
    writeFileSync(join(this.mountpoint, 'control'), order, { flag: 'r+' });
  }
}
