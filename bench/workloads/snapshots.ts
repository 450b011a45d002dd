// What snapshots cost, on dozefs and on btrfs.
import { appendFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ask } from '../../bin/control/client.js';
import { run, secondsOf } from '../children.js';
import { mountAt } from '../../bin/mounts/mount-table.js';
import { rootId } from '../../journal/api/keys.js';
import { dozefsCommand } from '../filesystems.js';
import { fact, Figure, cost, median } from '../results.js';
import { Volume } from '../volume.js';
import { varmail } from './filebench.js';
import { inClient } from './in-client.js';
import { peakMebibytes } from './scale.js';
import { Workload } from './workload.js';

const snapshotEveryMs = 10_000;
const timedSnapshots = 21;
const manySnapshots = 1000;
const mounts = 5;
const changes = 1000;

interface Snapshotter {
  take(name: string): Promise<unknown>;
  sync(): Promise<unknown>;
  send(since: string, name: string): string[];
}

/** Starting Node.js takes longer than a snapshot, so dozefs is asked as its command would ask. */
function snapshotterOf({ filesystem, path }: Volume): Snapshotter {
  if (filesystem.name === 'btrfs') {
    return {
      take: (name) => run(['btrfs', 'subvolume', 'snapshot', '-r', path, join(path, name)]),
      sync: () => run(['btrfs', 'filesystem', 'sync', path]),
      send: (since, name) => ['btrfs', 'send', '-q', '-p', join(path, since), join(path, name)],
    };
  }
  if (!filesystem.name.startsWith('dozefs')) throw new Error(`${filesystem.name} has no snapshots`);
  return {
    take: (name) => ask(mountAt(path)!, { command: 'snapshot-create', ino: rootId, name }),
    sync: () => ask(mountAt(path)!, { command: 'sync' }),
    send: (since, name) => [...dozefsCommand, 'send', '--since', since, path, name],
  };
}

const varmailWithSnapshots: Workload = {
  ...varmail,
  name: 'varmail-snapshots',
  async run(context) {
    const snapshotter = snapshotterOf(context.volume);
    const running = varmail.run(context);
    const ended = running.then(() => true);
    let count = 0;
    do await snapshotter.take(`s${count++}`);
    while (!(await Promise.race([ended, sleep(snapshotEveryMs, false, { ref: false })])));
    return [...(await running), fact('snapshots', count, '')];
  },
};

async function mountCosts(volume: Volume, when: string): Promise<Figure[]> {
  const seconds: number[] = [];
  while (seconds.length < mounts) seconds.push(await volume.unmount().then(() => secondsOf(() => volume.mount())));
  const memory = volume.filesystem.name === 'btrfs' ? [] : [cost(`memory ${when}`, await peakMebibytes(volume), 'MiB')];
  return [cost(`mount ${when}`, median(seconds), 's'), ...memory];
}

const snapshots: Workload = {
  name: 'snapshots',
  async run(context) {
    const { volume, scaleFiles: files, scratch } = context;
    const folder = volume.path;
    const snapshotter = snapshotterOf(volume);
    const afterChange = (work: () => Promise<unknown>): Promise<number> => {
      appendFileSync(join(folder, 'diary'), 'a line\n');
      return secondsOf(work);
    };
    await inClient(context, 'createFiles', { folder, from: 0, to: files });
    const figures = await mountCosts(volume, 'with no snapshot');

    const [syncs, takes]: number[][] = [[], []];
    for (let nth = 0; nth < manySnapshots; nth++) {
      if (nth < timedSnapshots) syncs.push(await afterChange(() => snapshotter.sync()));
      takes.push(await afterChange(() => snapshotter.take(`s${nth}`)));
    }
    figures.push(cost('a sync', 1000 * median(syncs), 'ms'));
    figures.push(cost('a snapshot', 1000 * median(takes.slice(0, timedSnapshots)), 'ms'));
    figures.push(...(await mountCosts(volume, `with ${manySnapshots} snapshots`)));

    await inClient(context, 'appendToFiles', { folder, files, count: changes });
    await snapshotter.take('last');
    const stream = join(scratch, 'stream');
    const send = ['sh', '-c', '"$@" > "$0"', stream, ...snapshotter.send(`s${manySnapshots - 1}`, 'last')];
    figures.push(cost(`send after ${changes} changes`, await secondsOf(() => run(send)), 's'));
    await volume.remount();
    figures.push(cost('the same after a remount', await secondsOf(() => run(send)), 's'));
    return [...figures, fact('its stream', statSync(stream).size / 1e6, 'MB')];
  },
};

export const snapshotWorkloads = [varmailWithSnapshots, snapshots];
