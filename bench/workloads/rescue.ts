// `dozefs rescue` of large files from one modelled disk, against reading as much of that disk straight through.
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../children.js';
import { fact, rate } from '../results.js';
import { Rig } from '../rig.js';
import { command, poolOn, until } from './pools.js';
import { GiB, megabytesPerSecond, MiB, type Workload } from './workload.js';

const [films, filmBytes] = [8, 512 * MiB];
const isFilm = (name: string): boolean => name.startsWith('film');

async function secondsOf(work: () => Promise<unknown>): Promise<number> {
  const beganMs = performance.now();
  await work();
  return (performance.now() - beganMs) / 1000;
}

export const rescue: Workload = {
  name: 'rescue',
  dozefsOnly: true,
  ownDisks: true,
  async run(context) {
    const rig = await Rig.up(context.scratch, 2, 6 * GiB);
    const [[body], out] = [rig.paths, join(context.scratch, 'rescued')];
    const volume = poolOn(context, rig.paths, [], ['nospare']);
    const fill = (name: string, bytes: number): Promise<unknown> =>
      run(['dd', 'if=/dev/zero', `of=${join(volume.path, name)}`, 'bs=1M', `count=${bytes / MiB}`, 'conv=fsync']);
    await rig.withoutDelays(async () => {
      await volume.format();
      await volume.mount();
      for (let nth = 0; nth < films; nth++) await fill(`film${nth}`, filmBytes);
      // That takes the head to the other disk.
      await fill('filler', 2 * GiB);
      await run(['rm', join(volume.path, 'filler')]);
      await command('scrub', volume.path);
      await volume.unmount();
    });
    const bytes = films * filmBytes;
    const raw = await secondsOf(() =>
      run(['dd', `if=${body}`, 'of=/dev/null', 'bs=8M', `count=${bytes / (8 * MiB)}`, 'iflag=direct']),
    );
    const isCopied = (): boolean => existsSync(out) && readdirSync(out).filter(isFilm).length === films;
    const [seconds, allSeconds] = await Promise.all([
      secondsOf(() => until('the files to be rescued', isCopied)),
      secondsOf(() => command('rescue', body, out)),
    ]);
    rmSync(out, { recursive: true });
    return [
      rate('rescue, modelled', megabytesPerSecond(bytes, seconds), 'MB/s'),
      rate("of the disk's rate", (100 * raw) / seconds, '%'),
      fact('the search for data without a name, after that', allSeconds - seconds, 's'),
    ];
  },
};
