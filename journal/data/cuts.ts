// Frees long ranges of lists in bounded steps. Each unfinished cut has an entry in the index, so it resumes after
// a crash. Until it is done its range reads as a hole, and nothing else changes that list's extents but the mover.
import { nextTurn } from '../../layout/base/host.js';
import { Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { Signal } from '../../layout/base/signal.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt, Wait } from '../api/attempt.js';
import { JournalKind, keyOf, numberedKey, numberOf, tablesId, volumeOf, type Id } from '../api/keys.js';
import { maxListBytes } from '../api/logical-disk.js';
import { extentsPerStep, type Arus, type OpenAru } from './aru.js';

/** They are all kept in memory. One ARU may add a few more. */
const maxCuts = 1024;

export interface Range {
  readonly from: number;
  readonly to: number;
}

const keyOfCut = (list: Id): Bytes => numberedKey(tablesId, JournalKind.cut, list);

export class Cuts {
  readonly ranges = new Map<Id, Range>();

  private readonly progressed = new Signal();
  private readonly chore: Chore;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly arus: Arus,
  ) {
    this.chore = new Chore(lifecycle, 'Freeing deleted data', () => this.work());
    // The owner must hear of each step, so those of an earlier mount wait for it.
    arus.client.arrived.listen(() => this.chore.poke());
  }

  async load(): Promise<void> {
    const [start, end] = [keyOf(tablesId, JournalKind.cut), keyOf(tablesId, JournalKind.cut + 1)];
    for (const { key, value } of await attempt(() => this.arus.ledger.index.scan(start, end, Infinity))) {
      const from = new Unpacker(value, 'An unfinished cut');
      this.ranges.set(numberOf(key) as Id, { from: from.uint(maxListBytes), to: from.uint(maxListBytes) });
    }
  }

  /** Throws a Wait while the list has an unfinished cut. */
  requireDone(list: Id): void {
    if (this.ranges.has(list) || this.ranges.size >= maxCuts) throw new Wait(this.nextStep());
  }

  /** Undefined if the volume has no unfinished cut. */
  inVolume(volume: number): Promise<void> | undefined {
    return [...this.ranges.keys()].some((list) => volumeOf(list) === volume) ? this.nextStep() : undefined;
  }

  async finish(): Promise<void> {
    while (this.ranges.size > 0) await this.nextStep();
  }

  defer(aru: OpenAru, list: Id, from: number, to: number): void {
    aru.put(keyOfCut(list), new Packer().uint(from).uint(to).take());
    aru.onEnd(() => {
      this.ranges.set(list, { from, to });
      this.chore.poke();
    });
  }

  private nextStep(): Promise<void> {
    return Promise.race([this.progressed.next(), this.chore.run()]);
  }

  private async work(): Promise<void> {
    while (this.ranges.size > 0) {
      // In turns, so that a small cut does not wait for a huge one.
      for (const list of [...this.ranges.keys()]) {
        await nextTurn(this.lifecycle.clock);
        this.lifecycle.throwIfStopping();
        await attempt(() => this.step(list));
      }
    }
  }

  private step(list: Id): void {
    const cut = this.ranges.get(list);
    if (!cut) return;
    const aru = this.arus.begin('shrink', 'tidying');
    const { bytes, reached } = aru.punch(list, cut.from, cut.to, extentsPerStep);
    aru.tellOwner(list, -bytes, 0);
    if (reached < cut.to) this.defer(aru, list, reached, cut.to);
    else aru.delete(keyOfCut(list));
    aru.end();
    if (reached < cut.to) return;
    this.ranges.delete(list);
    this.progressed.fire();
  }
}
