// Remembers why segments could not be cleaned, and gives their space back once the cause has gone: when the damaged
// data is deleted or overwritten, or can be read again.
// Unasked, it tries only links that are awake, and so seldom that they fall asleep first (invariant 13).
import { Announcement } from '../../layout/base/announcement.js';
import type { Timer } from '../../layout/base/host.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import type { Link } from '../../layout/pool/link.js';
import type { JournalOptions } from '../api/options.js';
import type { Extent } from '../format/extent.js';
import type { Mover } from './mover.js';
import { candidateOf, type Candidate } from './reverse-map.js';

/** Of each segment's damage. If there is more, the cleaner finds it again. */
const maxWitnesses = 16;
const firstPauseMs = 60_000;
/** The first pause is also this many times as long as a disk takes to fall asleep. Each later one is twice as long. */
const idlesPerPause = 2;
/** Writers that find the pool full may ask this often, and take up this share of the time. */
const minAskedPauseMs = 1000;
const askedShare = 0.1;
interface Trouble {
  /** By area. A stuck segment with none is only waiting for its link. */
  readonly witnesses: Map<number, Candidate[]>;
  pauseMs: number;
  dueMs: number;
}

export class StuckSegments {
  readonly fellSilent = new Announcement<[link: Link]>();

  private readonly troubles = new Map<Link, Trouble>();
  private timer: Timer | undefined;
  private retrying: Promise<unknown> = Promise.resolve();
  private askedDueMs = 0;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly mover: Mover,
    private readonly options: JournalOptions,
  ) {
    lifecycle.chain.fellSilent.listen((link) => this.stickAll(link));
  }

  get any(): boolean {
    return this.lifecycle.chain.links.some(({ isTroubled }) => isTroubled);
  }

  /** For a writer that would otherwise be refused. */
  get mayRetry(): boolean {
    return this.any && this.lifecycle.clock.now() >= this.askedDueMs;
  }

  async add(link: Link, area: number, damaged: Extent[]): Promise<void> {
    const born = link.areas.born[area];
    if (!(await link.answers())) return this.stickAll(link);
    const witnesses = this.watch(link);
    if (link.areas.born[area] !== born || damaged.length === 0) return;
    if (!link.isTroubled)
      this.lifecycle.chain.host.warn(
        `A segment on ${link.name} cannot be cleaned, as some of it is damaged; run dozefs scrub`,
      );
    link.areas.stick(area);
    witnesses.set(area, damaged.slice(0, maxWitnesses).map(candidateOf));
  }

  private stickAll(link: Link): void {
    const { areas, geometry } = link;
    const before = areas.stuckAreas.size;
    for (let area = 0; area < geometry.areas; area++) areas.stick(area);
    if (!this.troubles.has(link) || areas.stuckAreas.size > before)
      this.lifecycle.chain.host.warn(`${link.name} cannot be read, so its space is not being reused`);
    this.watch(link);
    this.fellSilent.make(link);
  }

  /** Begins its pauses anew, and returns its witnesses. */
  private watch(link: Link): Trouble['witnesses'] {
    const { options } = this;
    const { clock } = this.lifecycle;
    const pauseMs = Math.max(
      firstPauseMs,
      idlesPerPause * 1000 * Math.max(options.idleSeconds, options.headIdleSeconds),
    );
    const witnesses = this.troubles.get(link)?.witnesses ?? new Map<number, Candidate[]>();
    this.troubles.set(link, { witnesses, pauseMs, dueMs: clock.now() + pauseMs });
    this.askedDueMs = clock.now() + minAskedPauseMs;
    this.timer ??= clock.after(firstPauseMs, () => this.tick());
    return witnesses;
  }

  /** The extent has been deleted or overwritten. */
  noteDeath({ blob, start, end }: Extent): void {
    if (this.troubles.size === 0) return;
    const { link, area } = this.lifecycle.chain.placeOf(blob.address);
    const witnesses = this.troubles.get(link)?.witnesses;
    const left = witnesses
      ?.get(area)
      ?.filter((it) => it.address !== blob.address || it.offset >= end || it.offset + it.length <= start);
    if (!witnesses || !left) return;
    if (left.length > 0 && link.areas.stuckAreas.has(area)) return void witnesses.set(area, left);
    witnesses.delete(area);
    if (!link.isLost) link.areas.unstick(area);
  }

  /** Tries every link now, asleep or not. */
  async retry(): Promise<void> {
    const { clock, chain } = this.lifecycle;
    const beganMs = clock.now();
    for (const link of chain.links) await this.retryInTurn(link);
    this.askedDueMs = clock.now() + Math.max(minAskedPauseMs, (clock.now() - beganMs) / askedShare);
  }

  private tick(): void {
    this.timer = undefined;
    if (this.lifecycle.stopping) return;
    for (const [link, trouble] of this.troubles) {
      if (!link.isTroubled || !this.lifecycle.chain.links.includes(link)) this.troubles.delete(link);
      else if (this.lifecycle.clock.now() >= trouble.dueMs && !link.asleep) {
        trouble.dueMs = this.lifecycle.clock.now() + (trouble.pauseMs *= 2);
        // What could not be tried stays stuck.
        this.lifecycle.chain.unawaited(this.retryInTurn(link));
      }
    }
    if (this.troubles.size > 0) this.timer = this.lifecycle.clock.after(firstPauseMs, () => this.tick());
  }

  private retryInTurn(link: Link): Promise<void> {
    const done = this.retrying.then(() => this.retryOn(link));
    this.retrying = done.catch(() => {});
    return this.lifecycle.track(done);
  }

  private async retryOn(link: Link): Promise<void> {
    const witnesses = this.troubles.get(link)?.witnesses;
    if (!witnesses || !link.isTroubled || !(await link.answers())) return;
    for (const area of [...link.areas.stuckAreas]) {
      if (!(await this.mover.canRead(witnesses.get(area) ?? []))) continue;
      witnesses.delete(area);
      link.areas.unstick(area);
    }
  }
}
