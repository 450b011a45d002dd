// Finds a pool's members, tells them from other disks, and lets them go.
import { wipeEnds } from '../../layout/array/new-links.js';
import { asFault } from '../../layout/base/errors.js';
import { Refusal } from '../../layout/base/problem.js';
import type { Disk } from '../../layout/disk/disk.js';
import { succeeds } from '../../layout/disk/drive.js';
import { WatchedDisk } from '../../layout/disk/watched-disk.js';
import { ranAlone, type Label } from '../../layout/format/label.js';
import { eraseLabel, readLabel } from '../../layout/format/label-regions.js';
import { standingOf } from '../../layout/members/trust.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Column, Member } from '../../layout/pool/column.js';
import type { Link } from '../../layout/pool/link.js';

/** A member, and where it belongs. */
export interface Post {
  readonly link: Link;
  readonly column: Column;
  readonly member: Member;
}

/** A member under another name, as by a second path to it, is told from a copy by changing the member's label. */
export async function refuseAliases(chain: Chain, disks: Disk[]): Promise<void> {
  for (const disk of disks) {
    const watched = new WatchedDisk(disk, chain.host.clock);
    const labelNow = async () =>
      (await readLabel(watched, chain.host).catch((error: unknown) => void asFault(error)))?.label;
    const before = await labelNow();
    const post = postsOf(chain).find(({ member }) => member.label.diskId === before?.diskId);
    if (!post) continue;
    await post.column.writeLabels();
    if ((await labelNow())?.revision === before?.revision) continue;
    throw new Refusal(
      'EBUSY',
      'already-a-member',
      [],
      `${disk.path} is ${post.member.drive.disk.path}, a disk of this pool, by another name`,
    );
  }
}

/** Whether a disk with this label holds nothing that the pool lacks: it is a fresh copy of a member, or never joined. */
export function isExpendable(chain: Chain, label: Label): boolean {
  if (label.pool.uuid !== chain.pool.uuid) return false;
  if (!chain.seating.seats.some(({ diskId }) => diskId === label.diskId))
    return label.revision === 0 || label.roster.length === 0;
  const original = postsOf(chain).find(({ member }) => member.label.diskId === label.diskId && member.state === 'ok');
  const isFresh = label.stamp >= chain.firstGeneration && label.stamp <= chain.generation;
  return original !== undefined && isFresh && (original.column.copies === 1 || !ranAlone(label));
}

/** The empty seat to which a disk can return with all that it holds. */
export function seatAwaiting(chain: Chain, label: Label, { sizeBytes }: Disk) {
  const link = chain.links.find(({ serial }) => serial === label.link.serial);
  if (label.pool.uuid !== chain.pool.uuid || !link || sizeBytes < link.geometry.diskBytes) return undefined;
  const column = link.columns.at(label.column);
  const seat = column?.absent.find(({ diskId }) => diskId === label.diskId);
  return column && seat && standingOf(label, seat, Infinity) === 'behind' ? { link, column, seat } : undefined;
}

export const postsOf = (chain: Chain): Post[] =>
  chain.links.flatMap((link) =>
    link.columns.flatMap((column) => column.members.map((member) => ({ link, column, member }))),
  );

export function postOf(chain: Chain, path: string): Post {
  const post = postsOf(chain).find(({ member }) => member.drive.disk.path === path);
  if (!post)
    throw new Refusal('EINVAL', 'not-a-member', [], `${path} is not a disk of this pool; dozefs status lists them`);
  return post;
}

export async function release(chain: Chain, member: Member): Promise<void> {
  // Work that is still under way for it, as for a parity that has been given up, must not reach it or fail the pool.
  member.state = 'failed';
  // A disk that is being retired may well be past writing to.
  const isErased = await succeeds(eraseLabel(member.drive, member.label, chain.buffers));
  // Then only the other disks' stamps can show that it is no longer the head.
  if (!isErased && member.label.link.serial === chain.head.serial) await succeeds(chain.stampAll());
  // With blank ends it can be used again without --force.
  await succeeds(wipeEnds(member, chain));
  await member.drive.letGo();
}

/** Leaves it as it is. */
export function letGo(member: Member): Promise<void> {
  member.state = 'failed';
  return member.drive.letGo();
}
