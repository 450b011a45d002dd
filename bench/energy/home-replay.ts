// The home server's day on the real engine, beside the models.

import { pinXattr } from '../../fs/base/types.js';
import { OpenPool } from '../../fs/library/pool.js';
import { formatPool } from '../../journal/mkfs.js';
import { Disk } from '../../layout/disk/disk.js';
import { layoutDefaults } from '../../layout/format/options.js';
import { SimulatedHost } from '../../test/support/virtual-clock.js';
import { Figure, cost, ofRow } from '../results.js';
import { HomeDay, HomeFile, homeDisks, pieceBytes, dayMs } from './home-day.js';
import { shelfOn, live } from './home-meter.js';
import { onUnion, atLimit } from './home-models.js';
import { ModelledDisk, flashDrive } from './modelled-disk.js';
import { mount, owner } from './replay.js';

const landingBytes = 16 * 2 ** 30;

function onDozefs(day: HomeDay, hasLanding: boolean): Promise<Figure[]> {
  const host = new SimulatedHost(1);
  const disks = shelfOn(host.clock);
  const ssd = new ModelledDisk('ssd', landingBytes, flashDrive, host.clock);
  const store = (pool: OpenPool, { path, bytes }: HomeFile): Promise<void> =>
    pool.writeFile(path, Buffer.alloc(bytes, path), { flush: true });

  async function open(given: Disk[], idleSeconds: number) {
    const standby = (disk: Disk): Promise<void> => (disk as ModelledDisk).standBy();
    const { journal, files } = await mount(given, { idleSeconds, standby }, host);
    return { journal, pool: new OpenPool(files, owner, () => files.close().then(() => journal.admin.close())) };
  }

  async function fill(): Promise<void> {
    await formatPool(disks.slice(0, homeDisks), {}, host, { parity: disks[homeDisks] });
    const { journal, pool } = await open(disks, 0);
    const { chain, rotation } = journal.engine;
    for (const folder of ['/media', '/mail', '/apps']) await pool.mkdir(folder);
    for (const [nth, link] of chain.dataLinks.entries()) {
      if (link !== chain.head) await rotation.moveTo(link);
      await rotation.follow(() => true);
      for (const file of day.library[nth]) await store(pool, file);
    }
    for (const file of day.live) await store(pool, file);
    if (hasLanding) {
      await journal.admin.addDisks([ssd], 'landing');
      for (const { path } of day.live) await pool.setXattr(path, pinXattr, '1');
    }
    await pool.close();
  }

  async function play(): Promise<Figure[]> {
    const { journal, pool } = await open(hasLanding ? [...disks, ssd] : disks, layoutDefaults.idleSeconds);
    const inFile = async (
      path: string,
      work: (file: Awaited<ReturnType<OpenPool['open']>>) => Promise<unknown>,
    ): Promise<void> => {
      const file = await pool.open(path, 'r+');
      await work(file).finally(() => file.close());
    };
    const figures = await live(day, disks, host.clock, async (event) => {
      switch (event.kind) {
        case 'scan':
          for (const name of await pool.readdir('/media')) await pool.stat(`/media/${name}`);
          return;
        case 'clean':
          await journal.admin.clean(false, () => {});
          if (journal.admin.status().cleaner.cleanedBytes === 0) throw new Error('the cleaner had nothing to do');
          return;
        case 'write':
          return store(pool, event.file);
        case 'delete':
          return pool.unlink(event.file.path);
        case 'append':
          return inFile(event.file.path, (file) => file.write(Buffer.alloc(event.bytes, 'line'), event.offset));
        case 'insert':
          return inFile(event.file.path, async (file) => {
            const page = Buffer.alloc(event.bytes);
            await file.read(page, event.offset);
            await file.write(page.fill('row'), event.offset);
            await file.sync();
          });
        case 'read':
          return inFile(event.file.path, (file) => file.read(Buffer.alloc(pieceBytes), event.offset));
      }
    });
    if (host.warnings.length > 0) throw new Error(host.warnings[0]);
    const { disks: members, acceptedBytes } = journal.admin.status();
    const written = members
      .filter(({ role }) => role === 'landing')
      .map((it) => it.writtenBytes / (acceptedBytes || 1));
    return [...figures, ...written.map((ratio) => cost('written to the SSD for each byte accepted', ratio, 'bytes'))];
  }

  return host.clock.run(fill().then(play), 2 * dayMs);
}

export const replayHomeDay = async (day: HomeDay): Promise<Figure[]> => [
  ...ofRow('dozefs with landing', await onDozefs(day, true)),
  ...ofRow('dozefs', await onDozefs(day, false)),
  ...ofRow('union with a cache disk', await onUnion(day, true)),
  ...ofRow('union', await onUnion(day, false)),
  ...ofRow('the limit', await atLimit(day)),
];
