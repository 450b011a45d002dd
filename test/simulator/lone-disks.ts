// What `rescue` gets from a disk by itself.
import assert from 'node:assert/strict';
import { constants } from 'node:fs';
import { isRegular, S_IFREG } from '../../fs/base/modes.js';
import type { Ino } from '../../fs/base/types.js';
import { rootId } from '../../journal/api/keys.js';
import { shownExtentsOf } from '../../journal/index/extent-scan.js';
import { sleep } from '../../layout/base/host.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import { pathOf } from '../../layout/members/roster.js';
import { makeFile, writeAt } from '../support/ordeals.js';
import type { Random } from '../support/random.js';
import { rescued } from '../support/rescued.js';
import { KiB, root, type SimulatedPool } from '../support/simulated-pool.js';
import { emptyFile } from './deletion.js';
import type { History } from './history.js';
import { inspect } from './inspection.js';
import type { Tally } from './tally.js';

/** One of each column. */
const disksOf = (link, random: Random) =>
  link.columns.map(({ trusted }) => random.pick(trusted)?.drive.disk).filter(Boolean);

/** At any moment: a byte is one that its file has held there, and a whole file is one that a crash could have left. */
export async function checkNoWrongByte(pool: SimulatedPool, history: History, random: Random, tally: Tally) {
  const { chain, options } = pool.journal.engine;
  const disks = disksOf(random.pick(chain.links.filter(({ role }) => role === 'data' || role === 'landing')), random);
  if (disks.length === 0) return;
  const finds = await rescued(disks, pool.host, { key: options.key, all: random.chance(0.3) }).catch((error) => {
    // It may be joining or leaving.
    if (error.problem?.code === 'head-missing') return [];
    throw error;
  });
  for (const { ino, size, data, parts, isWhole, doubt } of finds.filter(({ mode }) => isRegular(mode))) {
    const lives = history.livesOf(ino);
    // The model does not know the files of a transfer that never ended, or the nameless ones of a copy.
    if (doubt === 'scanned' && (lives.length === 0 || pool.journal.past.volumes.length > 1 || ino >= 2 ** 38)) continue;
    // The model forgets a file that never held data once it is deleted.
    if (lives.length === 0 && size === 0) continue;
    tally.note('rescue', isWhole ? 'a whole file, at a crash' : `a file that is ${doubt ?? 'partial'}, at a crash`);
    for (const part of parts)
      assert(
        lives.some((it) => it.hasHeld(part.offset, part.data)),
        `file ${ino} has held what is rescued at ${part.offset}`,
      );
    if (isWhole)
      assert(
        lives.some((it) => it.mayHaveBeen(size, data)),
        `file ${ino} was once as it is rescued`,
      );
  }
}

async function placesOf(pool: SimulatedPool, ino: Ino): Promise<number[]> {
  const addresses = [];
  for await (const extents of shownExtentsOf(pool.journal.engine.index, pool.host.clock, ino))
    addresses.push(...extents.map(({ blob }) => blob.address));
  return addresses;
}

/** Most histories leave too little off the head. */
async function putOnBody(pool: SimulatedPool, random: Random): Promise<void> {
  const { files, journal } = pool;
  const { chain } = journal.engine;
  const body = chain.dataLinks.filter((link) => link !== chain.head && link.wantsData);
  if (body.length === 0) return;
  const folder = await files.mkdir(rootId, 'gathered', 0o755, root);
  const { ino } = await files.mknod(folder.ino, 'file', S_IFREG | 0o644, 0, root);
  const length = random.size(256 * KiB);
  await writeAt(pool, ino, 0, length);
  const { handle } = await files.create(folder.ino, 'clone', 0o644, constants.O_WRONLY, root);
  try {
    await files.copyRange(ino, handle, { from: 0, to: 0, length });
  } finally {
    files.release(handle);
  }
  await files.syncAll();
  await journal.admin.gather([ino], pathOf(random.pick(body).members[0]), () => {});
}

/** After a scrub and some more work, each disk gives every file that lies wholly on it, and has been left alone. */
export async function checkEachDiskAlone(pool: SimulatedPool, random: Random, tally: Tally): Promise<void> {
  const { chain, options, anchors } = pool.journal.engine;
  const untouched = new Map<Ino, { link: number; paths: string[] }>();
  const found = await pool.run(async () => {
    const steps = [
      () => putOnBody(pool, random).catch((error) => assert.equal(error.code, 'ENOSPC', error)),
      () => pool.journal.admin.scrub(() => {}, { restart: true }),
    ];
    // What comes after the scrub is only added to a catalogue.
    for (const step of random.chance(0.5) ? steps : steps.reverse()) await step();
    const found = await inspect(pool);
    const before = new Map<Ino, number[]>();
    for (const ino of found.data.keys()) before.set(ino, await placesOf(pool, ino));
    const work = async () => {
      for (const ino of [...before.keys()].filter(() => random.chance(0.1))) {
        before.delete(ino);
        await (random.chance(0.5) ? emptyFile(pool, ino) : writeAt(pool, ino, 0, random.size(64 * KiB)));
      }
      await writeAt(pool, (await makeFile(pool, 'later')).ino, 0, random.size(4096 * KiB));
    };
    await work().catch((error) => assert.equal(error.code, 'ENOSPC', error));
    await sleep(pool.host.clock, random.size(20_000));
    for (const [ino, addresses] of before) {
      const links = new Set(addresses.map(linkNumberOf));
      if (links.size === 1 && addresses.join() === (await placesOf(pool, ino)).join())
        untouched.set(ino, { link: [...links][0], paths: await pool.files.pathsOf(ino) });
    }
    return found;
  });
  for (const link of chain.dataLinks) {
    const note = anchors.inForce.catalogues?.find(({ serial }) => serial === link.serial);
    const own = [...untouched].filter(([, it]) => it.link === link.number);
    const spills = chain.links.some((it) => it !== link && it.areas.indexBytes > 0);
    if (own.length === 0) continue;
    if (link === chain.head ? spills : !note || note.isCut || note.freshness === 'due') {
      tally.note(
        'rescue',
        link === chain.head
          ? 'a head that lacks part of the index'
          : 'a disk whose catalogue is unfinished, or has no room',
      );
      continue;
    }
    const finds = await rescued(disksOf(link, random), pool.host, { key: options.key });
    for (const [ino, { paths }] of own) {
      const [find, node] = [finds.find((it) => it.ino === ino), found.nodes.get(ino)];
      assert(find?.isWhole && find.data.equals(found.data.get(ino)), `link ${link.number} alone gives file ${ino}`);
      assert.deepEqual([find.path, ...find.otherPaths].map((path) => `/${path.join('/')}`).sort(), paths.toSorted());
      assert.deepEqual([find.mode, find.uid, new Map(find.xattrs)], [node.mode, node.uid, node.xattrs]);
      tally.note('rescue', 'a whole file, from its disk alone');
    }
  }
}
