// What mounting a shelf of full 16 TB disks with parity takes. The images are sparse: only the pool's books say that
// they are full.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { openJournal } from '../../journal/open.js';
import { Use } from '../../layout/pool/areas.js';
import { openFileDisk } from '../../layout/system/file-disk.js';
import { systemHost } from '../../layout/system/system-host.js';
import { secondsOf } from '../children.js';
import { defer, scoped } from '../cleanup.js';
import { cost, type Figure } from '../results.js';
import { poolOn, statusOf } from './pools.js';
import type { Context, Workload } from './workload.js';

const diskBytes = 16e12;
const fullShare = { head: 0.9, body: 0.99 };

async function cookBooks(paths: readonly string[]): Promise<void> {
  const { engine, admin } = await openJournal(await Promise.all(paths.map((it) => openFileDisk(it))), {}, systemHost());
  const { chain, usage, protection, checkpointer } = engine;
  const [{ map, groups, log }] = protection.disks;
  for (const link of chain.dataLinks) {
    const { areas, geometry } = link;
    const key = link.columns[0].key!;
    for (let area = 0; area < geometry.areas * fullShare[link === chain.head ? 'head' : 'body']; area++) {
      if (areas.use[area] !== Use.free) continue;
      areas.claim(area, Use.data, area);
      areas.addLive(area, geometry.segmentBytes);
      usage.touchPage(link, area);
      const range = { start: geometry.startOf(area), end: geometry.startOf(area) + geometry.segmentBytes };
      groups.deadOf(key).remove(range);
      map.cover(key, range);
      for (const [group] of map.plan.byGroup(range)) {
        map.setSum(key, group, 2 ** 32 * Math.random());
        for (const slot of map.slotOf[group] ? [] : map.slots.take(1)) {
          map.setSlot(group, slot);
          map.slots.use(slot, -1);
        }
      }
      map.takeChanges();
    }
  }
  await log.renew();
  await checkpointer.run({ spare: 'now' });
  await admin.close();
}

function measure(context: Context, dataDisks: number): Promise<Figure[]> {
  return scoped(async () => {
    const paths = Array.from({ length: dataDisks + 1 }, (_, nth) => join(context.scratch, `full${nth}.img`));
    defer(() => paths.forEach((path) => rmSync(path, { force: true })));
    const volume = poolOn(context, paths, ['--size', String(diskBytes), '--parity']);
    await volume.format();
    // The engine's timers do not keep a process alive.
    const alive = setInterval(() => {}, 1000);
    await cookBooks(paths).finally(() => clearInterval(alive));
    const seconds = await secondsOf(() => volume.mount());
    const { pid, disks } = await statusOf(volume);
    const peakKiB = Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]);
    await volume.unmount();
    return [
      cost(`${dataDisks} disks: mounting`, seconds, 's'),
      cost(`${dataDisks} disks: peak memory`, (1024 * peakKiB) / 1e6, 'MB'),
      cost(`${dataDisks} disks: written to mount`, disks.reduce((sum, it) => sum + it.writtenBytes, 0) / 1e6, 'MB'),
    ];
  });
}

export const fullShelf: Workload = {
  name: 'full-shelf',
  dozefsOnly: true,
  ownDisks: true,
  run: async (context) => [...(await measure(context, 8)), ...(await measure(context, 24))],
};
