// Unpack, find and delete a source tree. Each step starts cold, and one that writes is timed until it is on disk.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { run, secondsOf, type Argv } from '../children.js';
import { cost } from '../results.js';
import type { Workload } from './workload.js';

export const tree: Workload = {
  name: 'tree',
  async run({ volume, scratch, tree: source, limitSeconds }) {
    const archive = join(scratch, 'tree.tar');
    if (!existsSync(archive)) {
      await run(['tar', '-cf', `${archive}.part`, '-C', source, '.'], { limitSeconds });
      await run(['mv', `${archive}.part`, archive]);
    }
    // Brings the archive into the page cache.
    await run(['cksum', archive], { limitSeconds });
    const folder = join(volume.path, 'tree');
    await run(['mkdir', folder]);

    const timed = (argv: Argv) => secondsOf(() => run(argv, { limitSeconds }));
    const unpackInto = (path: string) => timed(['tar', '-xf', archive, '--no-same-owner', '-C', path]);
    const unpack = (await unpackInto(folder)) + (await volume.settle());
    // Asking for the size makes it stat every entry.
    const find = await timed(['find', folder, '-size', '+1000G']);
    await volume.remount();
    const remove = (await timed(['rm', '-rf', folder])) + (await volume.settle());
    await unpackInto(volume.path);
    const reread = await timed(['sh', '-ec', 'tar -cf - -C "$0" . | wc -c', volume.path]);
    return [
      cost('unpack', unpack, 's'),
      cost('find', find, 's'),
      cost('rm -rf', remove, 's'),
      cost('read what was just unpacked', reread, 's'),
    ];
  },
};

export const copy: Workload = {
  name: 'copy',
  async run({ volume, tree: source, limitSeconds }) {
    await run(['sh', '-ec', 'tar -cf - -C "$0" . | wc -c', source], { limitSeconds });
    const seconds = await secondsOf(() => run(['cp', '-a', source, volume.path], { limitSeconds }));
    return [cost('cp -a, until it is on disk', seconds + (await volume.settle()), 's')];
  },
};
