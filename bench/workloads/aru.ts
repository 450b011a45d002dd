// The tests of the ARU paper. Each phase starts cold, and one that writes is timed until it is on disk.
import { join } from 'node:path';
import { rate, type Figure } from '../results.js';
import type { LargePhase } from '../tasks/aru.js';
import { inClient } from './in-client.js';
import { KiB, megabytesPerSecond, type Workload } from './workload.js';

/** 78.125 MiB. */
const largeFile = { blocks: 20_000, blockBytes: 4 * KiB };
const largePhases: Record<string, LargePhase> = {
  write1: { write: true, random: false },
  read1: { write: false, random: false },
  write2: { write: true, random: true },
  read2: { write: false, random: true },
  read3: { write: false, random: false },
};

const small: Workload = {
  name: 'aru-small',
  async run(context) {
    const { volume, smallFiles } = context;
    const figures: Figure[] = [];
    for (const kibibytes of [1, 10]) {
      const count = Math.ceil(smallFiles / kibibytes);
      for (const phase of ['create', 'read', 'delete'] as const) {
        const input = { folder: volume.path, phase, count, bytes: kibibytes * KiB };
        const seconds = await inClient(context, 'smallFilesPhase', input);
        const settling = await volume.settle();
        const total = phase === 'read' ? seconds : seconds + settling;
        figures.push(rate(`${phase} ${kibibytes} KB files`, count / total, 'files/s'));
      }
    }
    return figures;
  },
};

const large: Workload = {
  name: 'aru-large',
  async run(context) {
    const path = join(context.volume.path, 'large');
    const figures: Figure[] = [];
    for (const [name, phase] of Object.entries(largePhases)) {
      await context.volume.remount();
      const seconds = await inClient(context, 'largeFilePhase', { path, ...phase, ...largeFile });
      figures.push(rate(name, megabytesPerSecond(largeFile.blocks * largeFile.blockBytes, seconds), 'MB/s'));
    }
    return figures;
  },
};

export const aruWorkloads = [small, large];
