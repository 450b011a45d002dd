// Runs each workload on each filesystem. The runs are interleaved, so that a slow spell of the machine hits all alike.
import { mkdirSync, mkdtempSync, realpathSync } from 'node:fs';
import { cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../layout/base/errors.js';
import { findProgram, run } from './children.js';
import { checkInterrupt, defer, scoped } from './cleanup.js';
import { loopDevices, namedDevices, type Devices } from './devices.js';
import type { Filesystem } from './filesystems.js';
import { formatNumber } from './report.js';
import type { Figure, Results } from './results.js';
import { Rig } from './rig.js';
import { Volume } from './volume.js';
import type { Settings, Workload } from './workloads/workload.js';

export interface Plan {
  readonly command: string;
  readonly workloads: readonly Workload[];
  readonly filesystems: readonly Filesystem[];
  readonly runs: number;
  readonly folder: string;
  readonly modelled: boolean;
  readonly shingled: boolean;
  readonly disks: number;
  readonly diskBytes: number;
  readonly devicesToErase: readonly string[] | undefined;
  readonly settings: Settings;
}

function describeMachine(): string {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  return `${cpus().length} × ${cpus()[0]?.model}, ${memory}, Linux ${release()}, Node ${process.versions.node}`;
}

function keepAvailable<T extends { name: string }>(all: readonly T[], lack: (one: T) => string | undefined) {
  const skipped = all.flatMap((one) => (lack(one) ? [`${one.name}: ${lack(one)}`] : []));
  return { kept: all.filter((one) => !lack(one)), skipped };
}

function lackOf({ programs }: Filesystem): string | undefined {
  const missing = programs.find((program) => !findProgram(program));
  return missing && `${missing} is not on PATH`;
}

function runCell(workload: Workload, filesystem: Filesystem, devices: Devices, scratch: string, settings: Settings) {
  return scoped(async (): Promise<Figure[]> => {
    const place = {
      devices: devices.paths,
      path: join(scratch, 'mnt'),
      dozefsOptions: settings.dozefsOptions,
      shape: settings.shape,
    };
    const volume = new Volume(filesystem, place);
    if (workload.ownDisks) return workload.run({ ...settings, volume, scratch });
    await devices.blank();
    await volume.format();
    await volume.mount();
    const figures = await workload.run({ ...settings, volume, scratch });
    await volume.unmount();
    return figures;
  });
}

/** `onCell` gets the results so far, so that an interrupted run keeps what it has measured. */
export function compare(plan: Plan, onCell: (results: Results) => void): Promise<Results> {
  return scoped(async () => {
    if (process.getuid?.() !== 0) throw new Error('attaching and mounting block devices needs root');
    const workloads = keepAvailable(plan.workloads, (workload) => workload.unavailable?.());
    const filesystems = keepAvailable(plan.filesystems, lackOf);
    const skipped = [...workloads.skipped, ...filesystems.skipped];
    for (const why of skipped) console.error(`skipping ${why}`);

    mkdirSync(plan.folder, { recursive: true });
    const scratch = mkdtempSync(join(realpathSync(plan.folder), 'dozefs-bench-'));
    defer(() => run(['rm', '-rf', '--one-file-system', scratch], { shielded: true }));
    const devices = plan.devicesToErase
      ? namedDevices(plan.devicesToErase)
      : await (plan.modelled ? Rig.up : loopDevices)(scratch, plan.disks, plan.diskBytes);
    if (plan.shingled && devices instanceof Rig) devices.firmware = 'shingled';
    const results: Results = {
      kind: 'comparison',
      command: plan.command,
      date: new Date().toISOString(),
      machine: describeMachine(),
      devices: devices.description + (plan.shingled ? ', shingled' : ''),
      samples: [],
      failures: [],
      skipped,
    };

    for (const workload of workloads.kept) {
      const entrants = filesystems.kept.filter(({ name }) => !workload.dozefsOnly || name === 'dozefs');
      if (entrants.length === 0) skipped.push(`${workload.name}: none of the chosen filesystems runs it`);
      for (let run = 1; run <= plan.runs; run++) {
        for (const filesystem of entrants) {
          const cell = { workload: workload.name, filesystem: filesystem.name, run };
          let outcome: string;
          try {
            const figures = await runCell(workload, filesystem, devices, scratch, plan.settings);
            results.samples.push(...figures.map((figure) => ({ ...cell, ...figure })));
            outcome = figures
              .map((it) => [it.filesystem ?? [], it.metric, formatNumber(it.value), it.unit].flat().join(' '))
              .join('; ');
          } catch (error) {
            checkInterrupt();
            results.failures.push({ ...cell, error: messageOf(error) });
            outcome = `FAILED: ${messageOf(error)}`;
          }
          console.error(`${cell.workload}, ${cell.filesystem}, run ${run}: ${outcome}`);
          onCell(results);
        }
      }
    }
    return results;
  });
}
