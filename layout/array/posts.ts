// Finds a pool's members, tells them from other disks, and lets them go.
import { asFault, assert, capitalised } from '../base/errors.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { succeeds } from '../disk/drive.js';
import { WatchedDisk } from '../disk/watched-disk.js';
import { eraseLabel, readLabel } from '../format/label-regions.js';
import { ranAlone, type Label } from '../format/label.js';
import { absentText } from '../format/sighting.js';
import { pathOf, type Member } from '../members/roster.js';
import { hasFailed, isTrusted } from '../members/state.js';
import { standingOf } from '../members/trust.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Link } from '../pool/link.js';
import { wipeEnds } from './new-links.js';
import { tellOfUnerased } from './witnesses.js';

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
  const original = postsOf(chain).find(({ member }) => member.label.diskId === label.diskId && isTrusted(member));
  const isFresh = label.stamp >= chain.firstGeneration && label.stamp <= chain.generation;
  return original !== undefined && isFresh && (original.column.copies === 1 || !ranAlone(label));
}

/** The empty seat to which a disk can return with all that it holds. */
export function seatAwaiting(chain: Chain, label: Label, { sizeBytes }: Disk) {
  const link = chain.links.find(({ serial }) => serial === label.link.serial);
  if (label.pool.uuid !== chain.pool.uuid || !link || sizeBytes < link.geometry.diskBytes) return undefined;
  const column = link.columns.at(label.column);
  const seat = column?.absent.find(({ diskId }) => diskId === label.diskId);
  return column && seat && standingOf(label, seat, Infinity, column.seats) === 'behind'
    ? { link, column, seat }
    : undefined;
}

export const postsOf = (chain: Chain): Post[] =>
  chain.links.flatMap((link) =>
    link.columns.flatMap((column) => column.members.map((member) => ({ link, column, member }))),
  );

export function postOf(chain: Chain, path: string): Post {
  const post = postsOf(chain).find(({ member }) => member.drive.disk.path === path);
  if (!post) throw new Refusal('not-a-member', [], `${path} is not a disk of this pool; dozefs status lists them`);
  return post;
}

/** For a member that has been dismissed. */
export async function release(chain: Chain, member: Member): Promise<void> {
  assert(member.state === 'released', 'only a disk without a seat is erased');
  // A disk that is being retired may well be past writing to.
  const isErased = await succeeds(eraseLabel(member.drive, member.label, chain.buffers));
  if (!isErased) await tellOfUnerased(chain, member);
  // With blank ends it can be used again without --force.
  await succeeds(wipeEnds(member, chain));
  await member.drive.letGo();
}

/** A few bad sectors can be borne, but a source that has gone must not pass for one whose data is all damaged. */
export async function requireSource({ link, column }: Omit<Post, 'member'>, chain: Chain): Promise<void> {
  if (await column.answers()) return;
  // Asking can take minutes, in which a write may have given the disk up.
  const [silent] = column.trusted;
  if (silent && column.guard && chain.canDoWithout(column) && chain.parityStandsIn(column))
    column.drop(silent, `${silent.drive.disk.path} does not answer`);
  if (column.guard && column.sources.length === 0) {
    const peer = await chain.silentPeerOf(column);
    if (!peer && column.isStoodIn) return;
    throw new Refusal(
      'disk-silent',
      [remedy.reconnect],
      `${peer?.members.map(pathOf).join(', ') || 'Another disk'} cannot be read, and a rebuild needs every other disk. Check it, and run the command again`,
    );
  }
  const name =
    column.sources.at(0)?.drive.disk.path ??
    (column.absent.length > 0 ? capitalised(absentText(column.absent)) : link.name);
  throw new Refusal(
    'disk-silent',
    [remedy.reconnect],
    `${name} cannot be read, so it cannot be copied. Check it, and try again; if it is dead, see dozefs status`,
  );
}

export function requireWorking({ member }: Post): void {
  if (hasFailed(member)) throw newDiskFailed({ name: pathOf(member) });
}

export const newDiskFailed = ({ name }: Pick<Link, 'name'>): Refusal =>
  new Refusal('new-disk-failed', [], `${name} failed while it was filled or checked; try another disk`);
