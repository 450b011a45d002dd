// Takes and thins the automatic snapshots. It knows from memory that a volume is unchanged, so an idle pool stays asleep.
import { attempt } from '../../journal/api/attempt.js';
import { volumeOf } from '../../journal/api/keys.js';
import { Timer } from '../../layout/base/host.js';
import { rootOf } from '../base/inos.js';
import { Ino } from '../base/types.js';
import { pathOf, quote } from '../ops/directory.js';
import { Keep } from '../records/volume.js';
import { isScheduled, isDue, surplusOf } from './retention.js';
import { Snapshots } from './snapshots.js';
import { Workshop } from './workshop.js';

const tickMs = 60_000;

export class Schedule {
  /** By volume that may have changed, when that was first so, or last looked into. */
  private readonly waiting = new Map<number, number>();
  private timer: Timer | undefined;
  private isStarted = false;

  constructor(
    private readonly shop: Workshop,
    private readonly snapshots: Snapshots,
  ) {}

  /** Only a daemon does. It catches up with what fell due while the pool was not mounted. */
  start(): void {
    const { shop } = this;
    this.isStarted = true;
    shop.table.changed.listen((volume) => this.review(volume));
    for (const volume of shop.past.volumes) this.review(volume);
    for (const volume of this.waiting.keys())
      this.waiting.set(volume, shop.past.snapshotsOf(volume).at(-1)?.wallMs ?? 0);
    shop.inBackground('A scheduled snapshot', this.tick(true));
  }

  stop(): void {
    this.isStarted = false;
    this.timer?.cancel();
  }

  /** Takes the first snapshot at once, and thins by the new rules. */
  async set(volume: number, keep: Keep): Promise<void> {
    const { shop } = this;
    await attempt(() => shop.inodes.requireWritable());
    if (isScheduled(keep)) await shop.past.enable();
    if (!shop.past.isEnabled) return;
    await shop.change('shrink', ({ aru }) => {
      shop.inodes.load(shop.inodes.shown, rootOf(volume));
      shop.table.update(aru, volume, { keep });
    });
    if (isScheduled(keep)) await this.serve(volume);
    await shop.inodes.disk.flush();
  }

  private review(volume: number): void {
    const { table, past, inodes } = this.shop;
    if (past.volumes.some((it) => isScheduled(table.recordOf(it).keep))) inodes.watchers.add(this.noteChanged);
    else inodes.watchers.delete(this.noteChanged);
    this.noteChanged(rootOf(volume));
  }

  private readonly noteChanged = (ino: Ino): void => {
    const volume = volumeOf(ino);
    if (this.waiting.has(volume) || !isScheduled(this.shop.table.recordOf(volume).keep)) return;
    this.waiting.set(volume, this.shop.inodes.clock.wallMs());
    this.arm();
  };

  private arm(): void {
    const { clock } = this.shop.inodes;
    if (this.timer || !this.isStarted || this.waiting.size === 0) return;
    this.timer = clock.after(tickMs - (clock.wallMs() % tickMs), () => {
      this.shop.inBackground(
        'A scheduled snapshot',
        this.tick().finally(() => ((this.timer = undefined), this.arm())),
      );
    });
  }

  /** At the start the index is at hand, and tells which volumes need not be looked at again. */
  private async tick(isFirst = false): Promise<void> {
    const { table, inodes } = this.shop;
    for (const [volume, sinceMs] of [...this.waiting]) {
      const { keep } = table.recordOf(volume);
      if (!isScheduled(keep)) this.waiting.delete(volume);
      if (inodes.disk.readOnly) return;
      if (isFirst) {
        this.waiting.delete(volume);
        if (await this.shop.step(() => this.snapshots.hasChanged(volume))) this.waiting.set(volume, sinceMs);
        else continue;
      }
      if (!isDue(keep, sinceMs, inodes.clock.wallMs())) continue;
      this.waiting.delete(volume);
      await this.serve(volume).catch(async (error: unknown) => {
        this.noteChanged(rootOf(volume));
        const path = await attempt(() => pathOf(inodes, rootOf(volume)));
        this.shop.inBackground(`The scheduled snapshot of ${quote(path ?? '')}`, Promise.reject(error));
      });
    }
    this.arm();
  }

  private async serve(volume: number): Promise<void> {
    const { shop, snapshots } = this;
    // Its thaw is news.
    if (!shop.table.isChangeable(rootOf(volume))) return this.thin(volume);
    await shop.inodes.disk.pushAll();
    try {
      if (await shop.step(() => snapshots.hasChanged(volume))) await snapshots.create(volume, undefined, true);
    } finally {
      // On a full pool, this is what makes room for the next.
      await this.thin(volume);
    }
  }

  /** Snapshots that were taken by hand are never thinned, and neither is the base of the next stream. */
  async thin(volume: number): Promise<void> {
    const { shop, snapshots } = this;
    const all = shop.past.snapshotsOf(volume).filter(({ isAutomatic }) => isAutomatic);
    const base = all.findLast(({ isReceived }) => isReceived);
    for (const snapshot of surplusOf(shop.table.recordOf(volume).keep, all).filter((it) => it !== base)) {
      await shop.change('shrink', ({ aru }) => {
        const { frozenAt, transfer } = shop.table.recordOf(volume);
        // A transfer that has stopped may be waiting for this room.
        const isFree = frozenAt === undefined || (transfer !== undefined && frozenAt !== snapshot.id);
        if (!snapshots.isHeld(snapshot) && isFree) snapshots.drop(aru, snapshot);
      });
    }
  }
}
