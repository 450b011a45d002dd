// The anchor in force, and the writing of its successors. Each is flushed at one end of the head before the other
// end is touched, so a crash leaves the old one or the new.
import { assert } from '../base/errors.js';
import { allDone, succeeds } from '../disk/drive.js';
import type { Anchor, ScrubNote } from '../format/anchor.js';
import type { CatalogueNote } from '../format/catalogue-note.js';
import type { Envelopes } from '../format/envelope.js';
import { ScrubProgress } from '../format/progress.js';
import type { Protection } from '../parity/protection.js';
import type { Chain } from '../pool/chain.js';
import type { Link } from '../pool/link.js';
import { writeAnchor } from './anchor-store.js';

export class Anchors {
  /** For the next anchor. */
  scrubProgress: Omit<ScrubProgress, 'settles'>;
  /** Is asked for each anchor. */
  catalogues = (): readonly CatalogueNote[] => [];
  private lastScrub: ScrubNote | undefined;
  /** `newsForParity` at the last anchor that the parity disks got. */
  private parityHasHeard = '';

  constructor(
    private readonly chain: Chain,
    private readonly envelopes: Envelopes,
    private readonly protection: Protection,
    public inForce: Anchor,
  ) {
    this.lastScrub = inForce.lastScrub;
    const checkedSinceMs = inForce.lastScrub?.wallMs ?? Math.floor(chain.host.clock.wallMs());
    this.scrubProgress = inForce.scrubProgress ?? { checkedSinceMs, pass: undefined };
  }

  /** For the next anchor. */
  noteScrub(note: ScrubNote | undefined): void {
    this.lastScrub = note;
  }

  get scrubNote(): ScrubNote | undefined {
    return this.lastScrub;
  }

  /** It gets the head's anchors, though nothing of the journal lies there. */
  follows(link: Link): boolean {
    return link.role === 'parity';
  }

  /** The next anchor will go to the parity disks, whatever the head is. */
  get owesParity(): boolean {
    return this.parityHasHeard !== this.newsForParity;
  }

  private get newsForParity(): string {
    const batches = this.protection.disks.map(({ log }) => log.batches);
    return `${batches.join()} ${this.chain.dataColumns.map(({ isLost }) => isLost).join()}`;
  }

  /**
   * `others` get it too: a former head, so that a pool without its true head is not rolled back, and the spare's hosts.
   * So does a parity disk, from which a lost head is read. Under a landing link it is left to sleep unless it has news.
   * `firstEnd` must not hold the only good copy of the one in force.
   */
  async replace(
    next: Omit<Anchor, 'seats' | 'staleDisks' | 'lastScrub' | 'needsScrub' | 'parityBatches'>,
    others: Link[] = [],
    firstEnd = 0,
  ): Promise<void> {
    const { chain, envelopes } = this;
    assert(
      next.generation > this.inForce.generation && next.head === chain.head.number,
      'an anchor is new, and on its head',
    );
    const tellsParity = !chain.landing || others.length > 0 || this.owesParity;
    if (tellsParity) this.parityHasHeard = this.newsForParity;
    if (tellsParity && this.protection.disks.length > 0) await this.protection.use(({ log }) => log.writeEcho());
    // A column's count of members must be as recent as its seats.
    const links = next.links.map((link) => ({ ...link, copies: chain.link(link.number)?.shape.copies ?? link.copies }));
    const [lastScrub, needsScrub] = [this.lastScrub, chain.debts.has('scrub')];
    const parityBatches = links
      .filter(({ role }) => role === 'parity')
      .map(({ serial }) => this.protection.disks.find(({ link }) => link.serial === serial)?.log.batches ?? 0);
    const scrubProgress = { ...this.scrubProgress, settles: chain.debts.underScrub };
    const notes = { lastScrub, scrubProgress, catalogues: this.catalogues(), needsScrub, parityBatches };
    const anchor = { ...next, links, ...chain.seating, ...notes };
    await writeAnchor(anchor, chain.head, firstEnd, chain, envelopes);
    chain.noteAnchored(anchor);
    // One that fails has been dropped, and the pool goes on.
    const copyTo = (link: Link): Promise<boolean> => succeeds(writeAnchor(anchor, link, firstEnd, chain, envelopes));
    await allDone(chain.parityLinks.filter(({ whole }) => whole && tellsParity).map(copyTo));
    for (const link of new Set(others)) await copyTo(link);
    chain.throwIfFailed();
    this.inForce = anchor;
  }
}
