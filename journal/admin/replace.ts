// Puts one disk in the place of another, as a mirror member that outlasts it. Invariant 10: the old disk is let go
// only once all that is live has been read back from the new one, or the user has accepted the loss of the rest.
// Every step can be interrupted, and the same command takes up from there.
import type { Anchors } from '../../layout/array/anchors.js';
import { newMember, preparing, wipeDisk } from '../../layout/array/new-links.js';
import { asFault } from '../../layout/base/errors.js';
import { Refusal, remedy } from '../../layout/base/problem.js';
import type { Disk } from '../../layout/disk/disk.js';
import { Drive } from '../../layout/disk/drive.js';
import { readLabel, writeLabel } from '../../layout/format/label-regions.js';
import { fullBacklog, isEmptyBacklog, RegionSet } from '../../layout/format/seat.js';
import { parityOrMirrors } from '../../layout/parity/fit.js';
import type { Chain } from '../../layout/pool/chain.js';
import type { Column, Member } from '../../layout/pool/column.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { Progress, ReplaceOptions } from '../api/pool-admin.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import type { DamageList } from '../data/damage-list.js';
import type { SpareIndex } from '../spare/spare-index.js';
import type { CatchUp } from './catch-up.js';
import type { LinkChanges } from './link-changes.js';
import { requireSource } from './member-check.js';
import { letGo, postOf, postsOf, refuseAliases, release, seatAwaiting, type Post } from './members.js';
import { requireWorking } from './raw-copy.js';
import { canBeRead, findVacancy, nothingToCopy, type Vacancy } from './vacancy.js';

const pathOf = (member: Member): string => member.drive.disk.path;

/** The two members between which a replacement is unfinished, if the column has one too many. */
export function unfinishedIn(column: Column): { leaver: Member; heir: Member } | undefined {
  const { members, trusted, copies } = column;
  if (members.length <= copies || trusted.length === 0) return undefined;
  const newcomer = members.find(({ seat }) => seat.replaces !== 0);
  const replaced = newcomer && predecessorOf({ column, member: newcomer });
  const leaver =
    members.find(({ state }) => state === 'failed') ?? replaced ?? members.findLast((it) => it !== trusted[0])!;
  return {
    leaver,
    heir:
      newcomer && newcomer !== leaver && newcomer.state !== 'failed' ? newcomer : trusted.find((it) => it !== leaver)!,
  };
}

const predecessorOf = ({ column, member }: Omit<Post, 'link'>): Member | undefined =>
  column.members.find((other) => other !== member && other.seat.diskId === member.seat.replaces);

/** Parity would stand in for the other disk by way of this one, which lacks what parity took for it. */
function requireNoLaterLoss(chain: Chain, { path }: Disk, since: number): void {
  const isLater = ({ isLost, seats }: Column): boolean =>
    isLost && seats.length > 0 && seats.every(({ backlog }) => backlog && backlog.since > since);
  const link = chain.dataLinks.find(({ columns }) => columns.some(isLater));
  if (!link) return;
  throw new Refusal(
    'EINVAL',
    'disk-behind',
    [remedy.reconnect, remedy.repeat('--accept-loss')],
    `${path} is out of date, and parity can make up for that only with the disk that link ${link.number} lacks. Give that one back first; if it is gone for good, use --accept-loss`,
  );
}

export class Replacer {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly checkpointer: Checkpointer,
    private readonly catchUp: CatchUp,
    private readonly links: LinkChanges,
    private readonly spare: SpareIndex,
    private readonly anchors: Anchors,
    private readonly damageList: DamageList,
  ) {}

  /** `incoming` is a disk to take in, or the path of a member that has yet to take over. */
  async replace(
    old: string | undefined,
    incoming: Disk | string,
    progress: Progress,
    options: ReplaceOptions,
  ): Promise<void> {
    this.lifecycle.throwIfStopping();
    // The job before this one may have finished the same replacement.
    const isDone =
      typeof incoming === 'string' && !postsOf(this.lifecycle.chain).some(({ member }) => pathOf(member) === old);
    const named = old === undefined || isDone ? undefined : postOf(this.lifecycle.chain, old);
    if (typeof incoming !== 'string') {
      await refuseAliases(this.lifecycle.chain, [incoming]);
      let heir = await this.rejoin(incoming, named, options);
      const vacancy = heir ?? named ?? findVacancy(this.lifecycle.chain, incoming);
      const { link } = vacancy;
      if (link.role !== 'data')
        return heir ? this.links.resumeHelper(progress) : this.links.replaceHelper(link, incoming, progress);
      heir ??= await this.join(incoming, vacancy, progress, options);
      await this.takeOver(heir, predecessorOf(heir), progress, options);
      return this.growIfWhole(heir.link);
    }
    const heir = postOf(this.lifecycle.chain, incoming);
    if (old !== undefined && isDone && heir.member.state === 'ok' && heir.member.label.joined === 0) {
      throw new Refusal(
        'EINVAL',
        'not-a-member',
        [],
        `${old} is not a disk of this pool, and ${incoming} is; name the old disk first`,
      );
    }
    const leaver = named?.member === heir.member ? undefined : (named?.member ?? predecessorOf(heir));
    const { members } = heir.column;
    const hasSurplus = members.length > heir.column.copies;
    if (leaver && !(members.includes(leaver) && (hasSurplus || leaver === predecessorOf(heir)))) {
      throw new Refusal('EBUSY', 'already-a-member', [], `${incoming} is a disk of this pool already`);
    }
    if (heir.link.role !== 'data') return this.links.resumeHelper(progress);
    await this.takeOver(heir, leaver, progress, options);
    await this.growIfWhole(heir.link);
  }

  /** Gives a disk a mirror partner. */
  async attach(path: string, disk: Disk, progress: Progress, options: ReplaceOptions): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const { link, column } = postOf(chain, path);
    if (link.role !== 'data')
      throw new Refusal('EINVAL', 'wrong-shape', [], `${path} holds only copies, so it takes no mirror`);
    if (chain.parityLink) throw parityOrMirrors();
    if (column.members.length > 1) throw new Refusal('EEXIST', 'wrong-shape', [], `${path} has a mirror already`);
    await refuseAliases(chain, [disk]);
    const heir =
      (await this.rejoin(disk, { link, column }, options)) ??
      (await this.join(disk, { link, column }, progress, options, 2));
    await this.takeOver(heir, undefined, progress, options);
  }

  /** Makes a mirror a single disk. Without `leaver`, it gives up the seats of those that are absent. */
  async detach(
    link: Link,
    column: Column,
    leaver: Member | undefined,
    progress: Progress,
    options: ReplaceOptions,
  ): Promise<void> {
    this.lifecycle.throwIfStopping();
    const [member, ...more] = column.members.filter((it) => it !== leaver) as (Member | undefined)[];
    const name = leaver ? pathOf(leaver) : link.name;
    if (more.length > 0)
      throw new Refusal(
        'EBUSY',
        'replacement-unfinished',
        [],
        `${name} is part of a replacement that is unfinished; see dozefs status`,
      );
    if (member?.state !== 'ok')
      throw new Refusal(
        'EINVAL',
        'disk-needed',
        [],
        `${name} has no partner that is up to date; dozefs disk remove moves its data to the other links`,
      );
    // A member that has failed holds nothing that is worth keeping it for.
    const acceptLoss = options.acceptLoss || leaver?.state === 'failed';
    await this.takeOver({ link, column, member }, leaver, progress, { ...options, acceptLoss }, 1);
  }

  private async growIfWhole(link: Link): Promise<void> {
    if (link.hasAllMembers) await this.links.grow(link);
  }

  /** What a mount finds unfinished: members that were away, and replacements that were still being filled. */
  async resumeStale(progress: Progress): Promise<void> {
    const failures: unknown[] = [];
    // Newcomers go first, since the members that they replace then need nothing.
    for (const post of postsOf(this.lifecycle.chain).sort((a, b) => b.member.seat.replaces - a.member.seat.replaces)) {
      if (post.member.state !== 'stale' || !post.column.members.includes(post.member)) continue;
      await this.takeOver(post, predecessorOf(post), progress, {}).catch((error: unknown) =>
        failures.push(asFault(error)),
      );
    }
    if (failures.length > 0) throw failures[0];
  }

  /** `copies` is what the column should have afterwards, if that changes. */
  private async takeOver(
    heir: Post,
    leaver: Member | undefined,
    progress: Progress,
    options: ReplaceOptions,
    copies?: number,
  ) {
    const { checkpointer } = this;
    const { chain } = this.lifecycle;
    const { column, member } = heir;
    const isFresh = member.state === 'stale' && member.seat.stamp === 0;
    if (member.state === 'stale' && member.seat.backlog?.isPartial) this.anchors.needsScrub = true;
    let findings;
    try {
      if (member.state === 'failed')
        throw new Refusal('EIO', 'new-disk-failed', [], `${pathOf(member)} has failed; try another disk`);
      if (member.state === 'stale') findings = await this.catchUp.run(heir, progress);
      // A member that was only away has been read back only where it had missed something.
      if (leaver && !isFresh) findings = await this.catchUp.readBack(heir, RegionSet.all(), progress);
    } catch (error) {
      if (isFresh && member.state === 'failed' && column.members.length > column.copies) {
        column.members = column.members.filter((other) => other !== member);
        await member.drive.letGo();
      }
      throw error;
    }
    if (findings && findings.damaged.size + findings.damagedNodes > 0) {
      options.onUnsaved?.([...findings.damaged.keys()]);
      const what = `${findings.damagedNodes > 0 ? 'Part of the index' : 'Some data'} could not be saved to ${pathOf(member)}`;
      if (leaver && !options.acceptLoss) {
        throw new Refusal(
          'EIO',
          'files-damaged',
          [remedy.repeat(), remedy.restore, remedy.repeat('--accept-loss')],
          `${what}, so ${pathOf(leaver)} stays in the pool. Run the command again: as it is to try ` +
            'once more, after deleting or restoring the damaged files, or with --accept-loss to do without those parts',
        );
      }
      await this.damageList.add([...findings.damaged.values()]);
      chain.host.warn(`${what}, as no disk has a good copy; dozefs damaged lists the files`);
    }
    if (leaver && member.state !== 'ok')
      throw new Refusal('EIO', 'new-disk-failed', [], `${pathOf(member)} has failed, so ${pathOf(leaver)} stays`);
    // An anchor that is written while the labels are must not count on the leaver.
    if (copies) Object.assign(column, { copies, absent: [] });
    if (leaver) {
      column.members = column.members.filter((other) => other !== leaver);
      await column.writeLabels();
    }
    if (leaver || !predecessorOf(heir)) member.seat.replaces = 0;
    // Its copies of the spare have not been read back, and the spare's anchor must know of it.
    this.spare.doubt(heir.link);
    await checkpointer.run({ rearrange() {} });
    // The old disk may be the last good copy after all.
    if (leaver) await (member.state === 'ok' ? release(chain, leaver) : letGo(leaver));
    requireWorking(heir);
  }

  /** Takes back a disk that has a seat and is only behind, with all that it holds. */
  private async rejoin(disk: Disk, named: Vacancy | undefined, options: ReplaceOptions): Promise<Post | undefined> {
    const { chain } = this.lifecycle;
    const drive = new Drive(disk, this.lifecycle.clock);
    // One that cannot say what it is must not be taken for blank.
    const reading = readLabel(drive.watched, chain.host).catch((error: unknown) => {
      if (error instanceof Refusal && error.problem.code === 'disk-silent') throw error;
      return void asFault(error);
    });
    const found = await preparing({ drive }, reading);
    const awaited = found && !found.usurper ? seatAwaiting(chain, found.label, disk) : undefined;
    if (!found || !awaited || (named && named.column !== awaited.column)) return undefined;
    const [{ label }, { link, column, seat }] = [found, awaited];
    const member: Member = { drive, label, seat, state: 'stale' };
    if (column.isGone) {
      if (!seat.lastHolder)
        throw new Refusal(
          'EINVAL',
          'disk-behind',
          [remedy.reconnect],
          `${disk.path} is out of date, and link ${link.number} needs the disk that was in use last`,
        );
      if (column.guard && !isEmptyBacklog(seat.backlog!)) {
        if (!options.acceptLoss) requireNoLaterLoss(chain, disk, seat.backlog!.since);
        this.anchors.needsScrub = true;
        await this.checkpointer.request();
      }
      member.state = 'ok';
      Object.assign(seat, { backlog: undefined, lastHolder: false });
    }
    if (named?.member) seat.replaces = named.member.seat.diskId;
    column.absent = column.absent.filter((other) => other !== seat);
    column.members.push(member);
    await column.writeLabels(() => found.strays);
    return { link, column, member };
  }

  private async join(
    disk: Disk,
    { link, column, member: old }: Vacancy,
    progress: Progress,
    options: ReplaceOptions,
    copies?: number,
  ) {
    const { checkpointer } = this;
    const { chain } = this.lifecycle;

    if (!canBeRead(column)) throw nothingToCopy();
    await requireSource({ link, column }, chain);
    if (disk.sizeBytes < link.geometry.diskBytes) await this.links.shrinkToFit(link, disk, progress);
    const member = newMember(chain, link.anchored, link.columns.indexOf(column), disk);
    const post = { link, column, member };
    await preparing(member, wipeDisk(link, link.columns.indexOf(column), member, chain));
    let replaces = (old?.seat ?? column.absent.at(0))?.diskId ?? 0;

    // A roster has room for one newcomer, so the user's new choice ends an earlier replacement.
    const unfinished = unfinishedIn(column);
    if (unfinished) {
      const { leaver, heir } = unfinished;
      const [gone, kept] = leaver.state === 'failed' || heir.seat.replaces === 0 ? [leaver, heir] : [heir, leaver];
      if (gone === old) replaces = gone.seat.replaces;
      await this.takeOver({ link, column, member: kept }, gone, progress, options);
    }
    await preparing(member, writeLabel(member.drive, member.label, chain.buffers));
    column.copies = copies ?? column.copies;
    column.absent.splice(Math.max(0, column.copies - column.members.length));

    Object.assign(member.seat, { replaces, backlog: fullBacklog(0) });
    member.state = 'stale';
    column.members.push(member);
    await checkpointer.request();
    return post;
  }

  /** Closes a member that has failed, so that it can be opened afresh and given back. It keeps its seat. */
  async closeFailed(path: string): Promise<void> {
    const { column, member } = postOf(this.lifecycle.chain, path);
    if (member.state !== 'failed')
      throw new Refusal('EBUSY', 'already-a-member', [], `${path} is a disk of this pool already`);
    column.members = column.members.filter((other) => other !== member);
    column.absent.push(member.seat);
    await member.drive.letGo();
  }
}
