// What the workloads of dozefs alone share: its commands, and pools on disks of their own.
import { setTimeout as sleep } from 'node:timers/promises';
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import { Child, run } from '../children.js';
import { checkInterrupt } from '../cleanup.js';
import { dozefs, dozefsCommand } from '../filesystems.js';
import { modelledHdparm } from '../rig.js';
import { Volume } from '../volume.js';
import { fioMissing } from './fio.js';
import type { Context, Workload } from './workload.js';

const commandLimitSeconds = 900;

/** Flags of mkfs, and mount options. */
export interface Setup {
  readonly shape?: readonly string[];
  readonly options?: string[];
}

/** It needs fio. */
export const onOwnDisks = (name: string, run: Workload['run']): Workload => ({
  name,
  dozefsOnly: true,
  ownDisks: true,
  unavailable: fioMissing,
  run,
});

export const command = (...words: string[]): Promise<string> =>
  run([...dozefsCommand, ...words], { limitSeconds: commandLimitSeconds });

/** Of a pool that is not healthy too. */
export async function statusOf({ path }: Volume): Promise<PoolStatus & { pid: number }> {
  const child = new Child([...dozefsCommand, 'status', '--json', path]);
  await child.ended;
  return JSON.parse(child.stdout || (await child.output()));
}

/** Neither formatted nor mounted. */
export function poolOn(
  { volume, dozefsOptions }: Context,
  devices: readonly string[],
  shape: readonly string[] = [],
  options: string[] = [],
): Volume {
  return new Volume(dozefs, {
    devices,
    path: volume.path,
    shape,
    dozefsOptions: [...dozefsOptions, `hdparm=${modelledHdparm}`, ...options],
  });
}

export async function until(
  what: string,
  condition: () => boolean | Promise<boolean>,
  limitSeconds = 120,
): Promise<void> {
  for (const deadlineMs = performance.now() + 1000 * limitSeconds; !(await condition()); await sleep(200)) {
    checkInterrupt();
    if (performance.now() > deadlineMs) throw new Error(`waited ${limitSeconds} s for ${what}`);
  }
}
