// Adds and removes links while the pool is in use. A link joins or leaves in one checkpoint, so a crash leaves the
// old pool or the new.
import type { Member } from '../../layout/pool/column.js';
import type { Disk } from '../../layout/disk/disk.js';
import { succeeds } from '../../layout/disk/drive.js';
import { DozeError } from '../../layout/base/errors.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import { eraseLabel, readLabel } from '../../layout/format/label-regions.js';
import { ranAlone, type Label } from '../../layout/format/label.js';
import { standingOf } from '../../layout/format/trust.js';
import { WatchedDisk } from '../../layout/disk/watched-disk.js';
import type { Link } from '../../layout/pool/link.js';
import { labelLinks, planLinks, wipeEnds } from '../../layout/pool/new-links.js';
import type { Progress } from '../api/pool-admin.js';
import type { Engine } from '../engine.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { LiveWalk } from './live-walk.js';
import type { Post } from './member-check.js';

/** Writes that were under way when a link began to leave may land on it after a pass. */
const maxEvacuationPasses = 16;

export async function addDisks(engine: Engine, disks: Disk[]): Promise<void> {
  const { chain, checkpointer } = engine;
  engine.throwIfStopping();
  const links = planLinks(chain, disks, { stripe: chain.head.geometry.columns });
  await refuseAliases(engine, disks);
  await labelLinks(links, chain);
  await checkpointer.run({ rearrange: () => chain.setLinks([...chain.links, ...links]) });
}

/** A member under another name, as by a second path to it, is told from a copy by changing the member's label. */
export async function refuseAliases(engine: Engine, disks: Disk[]): Promise<void> {
  for (const disk of disks) {
    const watched = new WatchedDisk(disk, engine.clock);
    const labelNow = async () => (await readLabel(watched, engine.chain.host).catch(() => undefined))?.label;
    const before = await labelNow();
    const post = postsOf(engine).find(({ member }) => member.label.diskId === before?.diskId);
    if (!post) continue;
    await post.column.writeLabels();
    if ((await labelNow())?.revision === before?.revision) continue;
    throw new DozeError(
      'EBUSY',
      `${disk.path} is ${post.member.drive.disk.path}, a disk of this pool, by another name`,
    );
  }
}

/** Whether a disk with this label holds nothing that the pool lacks: it is behind, a fresh copy, or never joined. */
export function isExpendable({ chain }: Engine, label: Label): boolean {
  if (label.pool.uuid !== chain.pool.uuid) return false;
  const seat = chain.seating.seats.find(({ diskId }) => diskId === label.diskId);
  const isFreshCopy = label.stamp >= chain.firstGeneration && label.stamp <= chain.generation;
  if (seat)
    return (
      standingOf(label, seat, Infinity) === 'behind' || (isFreshCopy && (chain.pool.copies === 1 || !ranAlone(label)))
    );
  return label.revision === 0 || label.roster.length === 0;
}

export const postsOf = ({ chain }: Engine): Post[] =>
  chain.links.flatMap((link) =>
    link.columns.flatMap((column) => column.members.map((member) => ({ link, column, member }))),
  );

export function postOf(engine: Engine, path: string): Post {
  const post = postsOf(engine).find(({ member }) => member.drive.disk.path === path);
  if (!post) throw new DozeError('EINVAL', `${path} is not a disk of this pool; dozefs status lists them`);
  return post;
}

export async function release(engine: Engine, member: Member): Promise<void> {
  // A disk that is being retired may well be past writing to.
  await succeeds(eraseLabel(member.drive, member.label, engine.chain.buffers));
  // With blank ends it can be used again without --force.
  await succeeds(wipeEnds(member, engine.chain));
  await succeeds(member.drive.watched.close());
}

export async function removeDisks(engine: Engine, paths: string[], progress: Progress): Promise<void> {
  const { chain, budget, checkpointer, writeback, cutter, usage, index, head } = engine;
  engine.throwIfStopping();
  const leaving = [...new Set(paths.map((path) => postOf(engine, path).link))];
  const staying = chain.links.filter((link) => !leaving.includes(link));
  if (staying.length === 0) throw new DozeError('EINVAL', 'A pool needs at least one link; add a disk first');
  await cutter.finish();
  await writeback.storeAll();
  await checkpointer.request();
  const shortBytes = Math.ceil(budget.usedBytes - budget.capacityBytes(leaving));
  if (shortBytes > 0) {
    throw new DozeError('ENOSPC', `The data will not fit on the other disks: they are ${shortBytes} bytes short`);
  }
  await makeRoomWithout(engine, leaving);

  for (const link of leaving) link.leaving = true;
  try {
    while (chain.head.leaving) await head.moveTo(staying.toSorted((a, b) => b.areas.freeBytes - a.areas.freeBytes)[0]);
    await evacuate(engine, leaving, progress);
    // The nodes that have left are read back too, and a bad copy is mended from the other.
    await new LiveWalk(engine, () => true).nodes((pointer) => index.tree.nodes.recover(pointer).then(() => true));
    await checkpointer.run({
      rearrange: () => {
        chain.setLinks(staying);
        for (const link of leaving) usage.forget(link, index.recent);
      },
    });
  } finally {
    for (const link of leaving) link.leaving = !chain.links.includes(link);
  }
  for (const member of leaving.flatMap((link) => link.members)) await release(engine, member);
}

/** Once a link is leaving, its free segments no longer count, so the others need the reserves before that. */
async function makeRoomWithout(engine: Engine, leaving: Link[]): Promise<void> {
  const { budget, cleaner, checkpointer } = engine;
  const enough = (): boolean => {
    for (const link of leaving) link.leaving = true;
    const spareBytes = budget.spareBytes('shrink');
    for (const link of leaving) link.leaving = false;
    return spareBytes >= 0;
  };
  if (enough()) return;
  await cleaner.cleanAll(() => {});
  await checkpointer.run({ pressed: true });
  if (!enough()) throw new DozeError('ENOSPC', 'The other disks have too little free room to begin; delete some files');
}

async function evacuate(engine: Engine, leaving: Link[], progress: Progress): Promise<void> {
  const { chain, mover, segments, head, writeback, committer, checkpointer } = engine;
  const left = (): number => leaving.reduce((sum, link) => sum + link.areas.liveBytes, 0);
  const total = left();
  let done = 0;
  const move = mover.toLink(segments.sorted, () => head.linksForBulk().at(0) ?? chain.head, {
    priority: 'bulk',
    verified: true,
    moved: (extent) => progress('evacuating', Math.min(total, (done += lengthOf(extent))), total),
  });
  const accept = ({ blob }: Extent): boolean => chain.link(linkNumberOf(blob.address))?.leaving === true;
  const inUse = (): boolean => left() > 0 || leaving.some((link) => link.areas.anyPinned);
  for (let pass = 0; pass === 0 || inUse(); pass++) {
    if (pass === maxEvacuationPasses) throw new DozeError('EBUSY', 'The disk is still in use; try again');
    segments.closeStreams((link) => link.leaving);
    await writeback.storeAll();
    await committer.flush();
    const unreadable = await mover.moveByIndex({ ...move, accept });
    if (unreadable?.length) {
      throw new DozeError(
        'EIO',
        'Some data on the disk is damaged; delete the files that dozefs scrub names, and try again',
      );
    }
    await head.follow(
      (link) => link.leaving,
      () => true,
    );
    await checkpointer.request();
  }
  progress('evacuating', total, total);
}
