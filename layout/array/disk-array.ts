// The disks of an open pool, with their parity and anchors. They open, and can be read, without an index.
import { Refusal } from '../base/problem.js';
import type { Host } from '../base/host.js';
import type { Disk } from '../disk/disk.js';
import type { Anchor } from '../format/anchor.js';
import { Envelopes } from '../format/envelope.js';
import { layoutDefaults, type LayoutOptions } from '../format/options.js';
import { sightingText, type Sighting } from '../format/sighting.js';
import { ParityDisk } from '../parity/parity-disk.js';
import { Protection } from '../parity/protection.js';
import { completeRecord, noteAllDead, noteUnrecordedWrites } from '../parity/recovery.js';
import type { Chain } from '../pool/chain.js';
import { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';
import { findAnchors } from './anchor-store.js';
import { Anchors } from './anchors.js';
import { Assembly } from './assemble.js';
import { coverOf, type FoundParity } from './found-parity.js';
import { findStartingPoint } from './starting-point.js';
import { Witnesses } from './witnesses.js';

/**
 * Each mount leaps past the numbers that an anchor it cannot see may have taken. The leap is random, so that two
 * copies of a pool which are used apart do not pass for each other.
 */
const minGenerationLeap = 2 ** 20;
const generationLeaps = 2 ** 26;
/** A head that is away may hold the leaps of mounts that were cut short before any other disk heard of them. */
const headlessLeap = 64 * generationLeaps;

export class DiskArray {
  readonly lifecycle: Lifecycle;
  readonly protection: Protection;
  readonly anchors: Anchors;
  readonly witnesses: Witnesses;

  constructor(
    readonly chain: Chain,
    readonly envelopes: Envelopes,
    anchor: Anchor,
    parities: readonly FoundParity[] = [],
  ) {
    this.lifecycle = new Lifecycle(chain);
    const stored = new Map(parities.map(({ link, stored }) => [link.serial, stored]));
    this.protection = new Protection(this.lifecycle, envelopes, anchor.generation, stored);
    this.anchors = new Anchors(chain, envelopes, this.protection, anchor);
    this.witnesses = new Witnesses(this.lifecycle);
  }

  /** Awaited before each acknowledgement. Undefined if nothing is owed. */
  durable(): Promise<void> | undefined {
    return this.witnesses.told;
  }

  /** A sound parity disk lacks part of it, which shows that it was never acknowledged. */
  lacksRecord(offset: number, bytes: number): boolean {
    return this.paritiesLacking(this.chain.head, offset, bytes).length > 0;
  }

  /** A parity disk that lacks part of it has lost the end of its log, to rot that looked like that end. */
  noteAcknowledged(link: Link, offset: number, bytes: number): void {
    for (const { link: parity } of this.paritiesLacking(link, offset, bytes))
      this.chain.debts.incur({ kind: 'parity', id: parity.number });
  }

  private paritiesLacking({ columns, geometry }: Link, offset: number, bytes: number): ParityDisk[] {
    const lacksPart = (disk: ParityDisk): boolean =>
      columns.some(
        ({ key }, nth) =>
          key !== undefined && disk.unprotected(key, [geometry.inColumn(nth, offset, bytes)]).length > 0,
      );
    return this.protection.disks.filter((disk) => disk.isComplete && !disk.isDoubted && lacksPart(disk));
  }

  /** For the last record of a crashed pool. False if not every disk that should have it can be given it. */
  async completeRecord(offset: number, bytes: number): Promise<boolean> {
    return this.chain.landing !== undefined || completeRecord(this.protection, this.chain, offset, bytes);
  }

  /** Call after the last checkpoint. A batch after the last of parity's log shows that the last was whole. */
  async finish(): Promise<void> {
    await this.protection.use(async ({ log, link }) => {
      await log.sync();
      await log.writeEcho();
      await log.underWay;
      await link.flush('caller');
    });
    if (this.chain.writable) await this.witnesses.tellLast();
  }
}

/** A refusal speaks of one disk, but giving back another may spare the user the loss that it offers. */
function namingAbsent(error: Error, assembly: Assembly, { seats }: Anchor): Error {
  const absent = seats.flatMap(({ diskId, lastSeen }) => (lastSeen && !assembly.has(diskId) ? lastSeen : []));
  if (!(error instanceof Refusal) || absent.length < 2) return error;
  const { code, remedies, message } = error.problem;
  const all = `In all, ${absent.length} disks are missing: ${absent.map(sightingText).join(', ')}`;
  return new Refusal(code, remedies, `${message}. ${all}. First give every one that works, as each may save data`);
}

/** Nothing is written until the disks have been accepted. The tenant recovers, and then begins its epoch. */
export async function openArray(assembly: Assembly, options: LayoutOptions) {
  const { chain } = assembly;
  const envelopes = new Envelopes(chain.pool.key, chain.cipher);
  const found = await findAnchors(assembly.candidates, envelopes);
  const start = await findStartingPoint(assembly, found, envelopes, options)
    .then((it) => (assembly.adopt(it.anchor, it.standIns, it.loss), it))
    .catch((error: unknown) => Promise.reject(namingAbsent(error as Error, assembly, found.newest.anchor)));
  const { anchor } = start;
  const newest = Math.max(found.newest.anchor.generation, assembly.highestStamp);
  const { left } = coverOf(start.parities);
  const { lastVoid } = chain.parity;

  // Parity does not agree with an old disk, yet it may be all that is left of another disk, or of the spare index.
  // So it is kept until a scrub has mended both, unless the whole pool goes back in time.
  const usesOldDisk = chain.debts.has('old disk');
  const kept = start.parities.filter(
    ({ stored }) => !usesOldDisk || (anchor.generation >= newest && stored.map.state.isComplete),
  );
  if (!options.readOnly) chain.debts.settle('old disk');
  const mayLackData = (usesOldDisk && !options.readOnly) || assembly.hasReclaimed;
  const needsScrubAnew = mayLackData || assembly.absences.trustsLagging(chain, anchor, left);
  if (anchor.needsScrub) chain.debts.incur({ kind: 'scrub' });
  noteUnrecordedWrites(chain, left, anchor.clean && !start.loss);

  const array = new DiskArray(chain, envelopes, anchor, kept);
  chain.debts.underScrub = anchor.scrubProgress?.settles ?? [];
  if (needsScrubAnew) chain.debts.incur({ kind: 'scrub' });
  for (const { link, isDamaged } of kept) if (isDamaged) chain.debts.incur({ kind: 'parity', id: link.number });
  if (usesOldDisk) array.protection.doubt();
  if (chain.writable) await assembly.updateHeadRosters();
  for (const parity of array.protection.all) if (chain.writable) await parity.resume();

  /** Anchors the new epoch, stamps every disk with it while all are awake, and anchors those stamps. */
  async function beginEpoch(news: Partial<Anchor>, spareHosts: () => Link[]): Promise<void> {
    const { anchors, protection } = array;
    // What was read may so far be only in a drive's cache.
    for (const { drive } of chain.head.members) drive.unflushed = true;
    await chain.head.flush('caller');
    const leap = minGenerationLeap + (chain.host.randomBytes(4).readUInt32LE() % generationLeaps);
    // Parity may have been made void at an anchor that never left a drive's cache.
    const generation =
      Math.max(newest, found.highestGeneration, lastVoid) +
      leap +
      (start.loss || chain.head.isStoodIn ? headlessLeap : 0);
    const formerHeads = chain.links.filter(
      (link) => link !== chain.head && link.whole && found.formerHeads.some((it) => it.serial === link.serial),
    );
    const links = chain.links.map((link) => link.shape);
    await anchors.replace({ ...anchor, ...news, links, generation, clean: false }, formerHeads, 1 - start.end);
    await assembly.stampAll();
    await anchors.replace({ ...anchors.inForce, generation: generation + 1 }, spareHosts());
    noteAllDead(protection, chain);
  }
  return { array, start, beginEpoch };
}

/** The disks that the newest anchor among these knows, and that are not among them. It only reads. */
export async function absenteesAmong(disks: Disk[], host: Host): Promise<(Sighting & { link: number })[]> {
  const assembly = await Assembly.of(disks, { ...layoutDefaults, readOnly: true, degraded: true }, host);
  const { newest } = await findAnchors(assembly.candidates, new Envelopes(assembly.chain.pool.key));
  return newest.anchor.seats.flatMap(({ diskId, link, lastSeen }) =>
    lastSeen && !assembly.has(diskId) ? { ...lastSeen, link } : [],
  );
}
