// Puts one disk in the place of another, as a mirror member that outlasts it. Invariant 10: the old disk is let go
// only once all that is live has been read back from the new one, or the user has accepted the loss of the rest.
// Every step can be interrupted, and the same command takes up from there.
import { newMember, preparing, wipeDisk } from '../array/new-links.js';
import {
  postOf,
  postsOf,
  refuseAliases,
  release,
  requireSource,
  requireWorking,
  seatAwaiting,
  type Post,
} from '../array/posts.js';
import type { Tenant } from '../array/tenant.js';
import { asFault } from '../base/errors.js';
import type { Job } from '../base/job.js';
import { Refusal, remedy } from '../base/problem.js';
import type { Disk } from '../disk/disk.js';
import { Drive } from '../disk/drive.js';
import { readLabel, writeLabel } from '../format/label-regions.js';
import { holdsFiles } from '../format/label.js';
import { isEmptyBacklog } from '../format/seat.js';
import { absentText } from '../format/sighting.js';
import { noteReadBack, pathOf, type Member } from '../members/roster.js';
import { hasFailed, isStale, isTrusted } from '../members/state.js';
import { parityOrMirrors } from '../parity/fit.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { CatchUp } from './catch-up.js';
import { leastStepBytes, together, type Work } from './convoy.js';
import type { HelperChanges } from './helper-changes.js';
import type { LinkChanges } from './link-changes.js';
import type { ParityJobs } from './parity-jobs.js';
import {
  isResumed,
  isSilent,
  keepsBoth,
  predecessorOf,
  refuseFalseStandIn,
  requireErasable,
  unfinishedIn,
  type Incoming,
  type ReplaceOptions,
} from './replacement.js';
import { canBeRead, findVacancy, isReplacingAlready, landingIsLost, nothingToCopy, type Vacancy } from './vacancy.js';

interface Handover {
  readonly heir: Post;
  readonly leaver?: Member;
}

export class Replacer {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly tenant: Tenant,
    private readonly catchUp: CatchUp,
    private readonly links: LinkChanges,
    private readonly helpers: HelperChanges,
    private readonly parity: ParityJobs,
  ) {}

  /** Each of `incoming` is a disk to take in, or the path of a member that has yet to take over. `old` is for a single one. */
  async replace(old: string | undefined, incoming: Incoming[], job: Job, options: ReplaceOptions): Promise<void> {
    const sizeOf = (it: Incoming): number =>
      typeof it === 'string' || options.returning?.includes(it.path) ? 0 : it.sizeBytes;
    const handovers: Handover[] = [];
    // Those that have a seat take it first. A large disk can stand in for any, so it chooses last.
    let refusal: Refusal | undefined;
    for (const it of incoming.toSorted((a, b) => sizeOf(a) - sizeOf(b))) {
      try {
        handovers.push(await this.seat(old, it, job, options));
      } catch (error) {
        // Those that have their seats are filled even so.
        if (handovers.length === 0 || !(error instanceof Refusal)) throw error;
        const { code, remedies, message } = error.problem;
        refusal ??= new Refusal(
          code,
          remedies,
          `${typeof it === 'string' ? it : it.path} was not taken, unlike the other disks. ${message}`,
        );
      }
    }
    const ofData = handovers.filter(({ heir }) => holdsFiles(heir.link));
    await this.takeOverTogether(ofData, job, options);
    await this.links.growWhole(ofData.map(({ heir }) => heir.link));
    for (const { heir } of handovers) if (!holdsFiles(heir.link)) await this.helpers.finish(heir.link, job, options);
    if (refusal) throw refusal;
  }

  /** What is rebuilt from parity needs every other disk, and so does parity that is built meanwhile. */
  private async takeOverTogether(handovers: Handover[], job: Job, options: ReplaceOptions): Promise<void> {
    const isRebuild = this.parity.canBuild && handovers.some(({ heir }) => heir.column.isStoodIn);
    const { chain } = this.lifecycle;
    const takeOvers = handovers.map(
      ({ heir, leaver }): Work =>
        (own) =>
          this.takeOver(heir, leaver, own, options),
    );
    const fills = isRebuild ? await this.parity.fills() : [];
    await together(chain, job, [...takeOvers, ...fills], fills.length > 0 ? {} : { stepBytes: leastStepBytes });
  }

  private async seat(
    old: string | undefined,
    incoming: Incoming,
    job: Job,
    options: ReplaceOptions,
  ): Promise<Handover> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    // The job before this one may have finished the same replacement.
    const isDone = typeof incoming === 'string' && !postsOf(chain).some(({ member }) => pathOf(member) === old);
    const named = old === undefined || isDone ? undefined : postOf(chain, old);
    if (typeof incoming !== 'string') {
      await refuseAliases(chain, [incoming]);
      let heir = await this.rejoin(incoming, named, options);
      if (!heir) requireErasable(incoming, options);
      const vacancy = heir ?? named ?? findVacancy(chain, incoming);
      if (!heir && !holdsFiles(vacancy.link)) {
        const link = await this.helpers.beginReplacing(vacancy.link, incoming, job);
        return { heir: { link, column: link.columns[0], member: link.members[0] } };
      }
      heir ??= await this.join(incoming, vacancy, job, options);
      return { heir, leaver: predecessorOf(heir) };
    }
    const heir = postOf(chain, incoming);
    if (old !== undefined && isDone && isTrusted(heir.member) && heir.member.label.joined === 0) {
      throw new Refusal(
        'not-a-member',
        [],
        `${old} is not a disk of this pool, and ${incoming} is; name the old disk first`,
      );
    }
    if (named && named.link === chain.predecessorOf(heir.link)) return { heir };
    const leaver = named?.member === heir.member ? undefined : (named?.member ?? predecessorOf(heir));
    const { members } = heir.column;
    const hasSurplus = members.length > heir.column.copies;
    if (
      leaver &&
      !(
        members.includes(leaver) &&
        (hasSurplus || leaver === predecessorOf(heir) || leaver === unfinishedIn(heir.column)?.leaver)
      )
    ) {
      throw new Refusal('already-a-member', [], `${incoming} is a disk of this pool already`);
    }
    return { heir, leaver };
  }

  /** Gives a disk a mirror partner, or takes up where that was interrupted. */
  async attach(path: string, disk: Incoming, job: Job, options: ReplaceOptions): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const { link, column } = postOf(chain, path);
    if (!holdsFiles(link)) throw new Refusal('wrong-shape', [], `${path} holds only copies, so it takes no mirror`);
    if (link.role === 'data' && chain.parityLinks.length > 0) throw parityOrMirrors();
    const unfinished = unfinishedIn(column);
    if (unfinished) {
      const what = `${path} is part of a replacement that is unfinished; see dozefs status`;
      throw new Refusal('replacement-unfinished', [], what);
    }
    if (typeof disk === 'string') {
      const partner = postOf(chain, disk);
      if (partner.column === column && disk !== path) return this.takeOver(partner, undefined, job, options);
      throw new Refusal('already-a-member', [], `${disk} is a disk of this pool already`);
    }
    if (column.members.length > 1) throw new Refusal('wrong-shape', [], `${path} has a mirror already`);
    await refuseAliases(chain, [disk]);
    let heir = await this.rejoin(disk, { link, column }, options);
    if (!heir) requireErasable(disk, options);
    heir ??= await this.join(disk, { link, column }, job, options, 2);
    await this.takeOver(heir, undefined, job, options);
  }

  /** Abandons a replacement, or makes a mirror a single disk. Without `leaver`, it gives up the seats of those that are absent. */
  async detach({ link, column, member: leaver }: Vacancy, job: Job, options: ReplaceOptions): Promise<void> {
    this.lifecycle.throwIfStopping();
    if (this.lifecycle.chain.predecessorOf(link)) return this.helpers.abandon(link, job, options.acceptLoss);
    const old = leaver && predecessorOf({ column, member: leaver });
    if (leaver && leaver.seat.replaces !== 0 && (isTrusted(leaver) ? old && isTrusted(old) : !column.isGone)) {
      await this.abandon({ link, column, member: leaver }, job, options);
      // It may have shrunk to fit.
      return this.links.growWhole([link]);
    }
    const [member, ...more] = column.members.filter((it) => it !== leaver) as (Member | undefined)[];
    const name = leaver ? pathOf(leaver) : link.name;
    if (more.length > 0)
      throw new Refusal(
        'replacement-unfinished',
        [],
        `${name} is part of a replacement that is unfinished; see dozefs status`,
      );
    if (!member || !isTrusted(member))
      throw new Refusal(
        'disk-needed',
        [],
        `${name} has no partner that is up to date; dozefs disk remove moves its data to the other links`,
      );
    await this.takeOver({ link, column, member }, leaver, job, options, 1);
  }

  /** A newcomer may have the only copy of what the others have lost since. They are mended from it, if there is a sign of that. */
  private async abandon(post: Post, job: Job, options: ReplaceOptions): Promise<void> {
    const { link, column, member } = post;
    if (isTrusted(member) || (!options.acceptLoss && (await column.answers([member])))) {
      await requireSource(post, this.lifecycle.chain);
      const old = predecessorOf(post);
      const stays = old && isTrusted(old) ? old : column.trusted.find((it) => it !== member);
      const disk = pathOf(member);
      if (!stays) {
        const advice = `Run dozefs disk replace MOUNTPOINT ${disk} to fill it; --accept-loss lets it go even so`;
        const remedies = [remedy.replace({ disk }), remedy.repeat('--accept-loss')];
        throw new Refusal(
          'disk-needed',
          remedies,
          `${disk} may have the only copy of some of the lost disk's data. ${advice}`,
        );
      }
      if (!isStale(member) || stays !== old || link.hasHadErrors)
        return this.takeOver({ link, column, member: stays }, member, job, { ...options, isAbandoning: true });
    }
    column.dismiss(member);
    await this.tenant.rearrange();
    await release(this.lifecycle.chain, member);
  }

  /** What a mount finds unfinished: members that were away, and replacements that were being filled or read back. */
  async resumeStale(job: Job): Promise<void> {
    const failures: unknown[] = [];
    const newcomers = postsOf(this.lifecycle.chain).filter(({ member }) => member.seat.replaces !== 0);
    const note = (error: unknown): void => void failures.push(asFault(error));
    const rebuilt = postsOf(this.lifecycle.chain).filter(
      ({ column, member }) => column.isStoodIn && isStale(member) && column.members.filter(isStale).length === 1,
    );
    await this.takeOverTogether(
      rebuilt.map((heir) => ({ heir, leaver: predecessorOf(heir) })),
      job,
      {},
    ).catch(note);
    // Newcomers go first, since the members that they replace then need nothing.
    for (const post of postsOf(this.lifecycle.chain).sort((a, b) => b.member.seat.replaces - a.member.seat.replaces)) {
      const { column, member } = post;
      if (!isResumed(post) || !column.members.includes(member) || rebuilt.some((it) => it.member === member)) continue;
      await this.takeOver(post, predecessorOf(post), job, {}).catch(note);
    }
    if (failures.length > 0) throw failures[0];
    await this.links.growWhole(newcomers.flatMap(({ link }) => (link.role === 'data' ? link : [])));
  }

  /** `copies` is what the column should have afterwards, if that changes. */
  private async takeOver(heir: Post, leaver: Member | undefined, job: Job, options: ReplaceOptions, copies?: number) {
    const { tenant } = this;
    const { chain } = this.lifecycle;
    const { column, member } = heir;
    const isFresh = isStale(member) && member.seat.stamp === 0;
    const isRebuild = column.isStoodIn;
    const letsGo = leaver !== undefined || (copies !== undefined && column.absent.length > 0);

    const { lossFlag = '--accept-loss' } = options;
    const isAtStake = leaver !== undefined && !hasFailed(leaver) && !options.acceptLoss;
    if (isAtStake && isTrusted(member) && !(await column.answers([member]))) throw isSilent(member, leaver, lossFlag);

    let findings;
    try {
      requireWorking(heir);
      const isWhole = isFresh || letsGo;
      if (isStale(member)) findings = await this.catchUp.run(heir, isWhole, job);
      else if (letsGo || member.seat.readBack)
        findings = await this.catchUp.readBack(heir, isWhole, job, member.seat.replaces === 0);
    } catch (error) {
      if (isFresh && hasFailed(member) && !member.seat.lastHolder && column.members.length > column.copies) {
        column.dismiss(member);
        await member.drive.letGo();
      }
      throw error;
    }
    if (findings?.unfit && leaver && !options.acceptLoss) throw keepsBoth(member, leaver, lossFlag);
    if (findings && findings.damaged.length + findings.damagedNodes > 0) {
      options.onUnsaved?.(findings.damaged);
      // The cause lies on another disk, in a file that has not been looked at.
      if (isRebuild) chain.debts.incur({ kind: 'scrub' });
      const what = `${findings.damagedNodes > 0 ? 'Part of the index' : 'Some data'} could not be saved to ${pathOf(member)}`;
      if (letsGo && !options.acceptLoss && !options.isAbandoning) {
        throw new Refusal(
          'files-damaged',
          [remedy.repeat(), remedy.restore, remedy.repeat(lossFlag)],
          `${what}, so ${leaver ? pathOf(leaver) : absentText(column.absent)} stays in the pool. Run the command again: as it is to try ` +
            `once more, after deleting or restoring the damaged files, or with ${lossFlag} to do without those parts`,
        );
      }
      chain.host.warn(`${what}, as no disk has a good copy; dozefs damaged lists the files`);
    }
    if (isAtStake && !hasFailed(leaver)) await this.requireSparable(heir, leaver, job, lossFlag);
    await tenant.requireWhole(job);
    if (leaver && !isTrusted(member))
      throw new Refusal('new-disk-failed', [], `${pathOf(member)} has failed, so ${pathOf(leaver)} stays`);
    // An anchor that is written while the labels are must not count on the leaver.
    column.dismiss(leaver, copies);
    noteReadBack(member, undefined);
    if (leaver) await column.writeLabels();
    if (leaver || !predecessorOf(heir)) column.endReplacement(member);
    // Its copies of the spare have not been read back, and the spare's anchor must know of it.
    this.tenant.doubtCopiesOn(heir.link);
    await tenant.rearrange();
    // The old disk may be the last good copy after all.
    if (leaver) await (isTrusted(member) ? release(chain, leaver) : leaver.drive.letGo());
    requireWorking(heir);
  }

  /** A read-back that was taken up again has not seen what has happened since. */
  private async requireSparable({ column, member }: Post, leaver: Member, job: Job, lossFlag: string): Promise<void> {
    const isDamaged = await this.tenant.reviewDamage(job);
    if (!hasFailed(member) && !(await column.answers([member]))) throw isSilent(member, leaver, lossFlag);
    if (isDamaged && !(await column.answers([leaver]))) throw isSilent(leaver, leaver, lossFlag);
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
    const member: Member = { drive, label, seat, state: 'absent' };
    if (column.isGone) {
      if (!seat.lastHolder)
        throw new Refusal(
          'disk-behind',
          [remedy.reconnect],
          `${disk.path} is out of date, and the pool needs ${absentText(column.absent.filter(({ lastHolder }) => lastHolder))}, which was in use last`,
        );
      if (column.guard && !isEmptyBacklog(seat.backlog!)) {
        if (!options.acceptLoss) refuseFalseStandIn(chain, disk, seat.backlog!.since);
        chain.debts.incur({ kind: 'scrub' });
        await this.tenant.checkpoint();
      }
    }
    await column.takeBack(member, named?.member?.seat.diskId ?? seat.replaces, found.strays);
    return { link, column, member };
  }

  private async join(
    disk: Disk,
    { link, column, member: old }: Vacancy,
    job: Job,
    options: ReplaceOptions,
    copies?: number,
  ) {
    const { tenant } = this;
    const { chain } = this.lifecycle;

    if (!canBeRead(column)) throw link.role === 'landing' ? landingIsLost() : nothingToCopy();
    await requireSource({ link, column }, chain);
    const rival = column.members.find((it) => it !== old && isStale(it) && it.seat.replaces !== 0);
    if (rival && !unfinishedIn(column)) throw isReplacingAlready(pathOf(rival));
    if (disk.sizeBytes < link.geometry.diskBytes) await this.links.shrinkToFit(link, disk, job);
    const member = newMember(chain, link.anchored, link.columns.indexOf(column), disk);
    const post = { link, column, member };
    await preparing(member, wipeDisk(link, link.columns.indexOf(column), member, chain));
    let replaces = (old?.seat ?? column.absent.at(0))?.diskId ?? 0;

    // A roster has room for one newcomer, so the user's new choice ends an earlier replacement.
    const unfinished = unfinishedIn(column);
    if (unfinished) {
      const { leaver, heir } = unfinished;
      const [gone, kept] = hasFailed(leaver) || heir.seat.replaces === 0 ? [leaver, heir] : [heir, leaver];
      if (gone === old) replaces = kept.seat.replaces === gone.seat.diskId ? kept.seat.diskId : gone.seat.replaces;
      await (gone.seat.replaces === kept.seat.diskId && !(await column.answers([gone]))
        ? this.abandon({ link, column, member: gone }, job, options)
        : this.takeOver({ link, column, member: kept }, gone, job, options));
    }
    await preparing(member, writeLabel(member.drive, member.label, chain.buffers));
    column.admit(member, replaces, copies);
    await tenant.checkpoint();
    return post;
  }
}
