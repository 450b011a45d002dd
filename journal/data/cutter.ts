// Frees long ranges of lists in bounded steps. Each unfinished cut has an entry in the index, so it resumes after
// a crash. Until it is done its range reads as a hole, and nothing else changes that list's extents but the mover.
import { nextTurn } from '../../layout/base/host.js';
import { Packer, Unpacker } from '../../layout/base/packing.js';
import { attempt, Wait } from '../api/attempt.js';
import { Change, extentsPerStep } from './aru.js';
import { Chore } from '../base/chore.js';
import type { Engine } from '../engine.js';
import { firstJournalKind, keyOf, numberedKey, numberOf, tablesId, type Id } from '../api/keys.js';
import { maxListBytes } from '../api/logical-disk.js';
import { Signal } from '../base/signal.js';

export const cutKind = firstJournalKind + 2;
/** They are all kept in memory. One ARU may add a few more. */
const maxCuts = 1024;

export interface Range {
  readonly from: number;
  readonly to: number;
}

export class Cutter {
  readonly cuts = new Map<Id, Range>();
  readonly progressed = new Signal();
  readonly chore: Chore;

  constructor(private readonly engine: Engine) {
    this.chore = new Chore(engine, 'Freeing deleted data', () => this.work());
  }

  async load(): Promise<void> {
    const [start, end] = [keyOf(tablesId, cutKind), keyOf(tablesId, cutKind + 1)];
    for (const { key, value } of await attempt(() => this.engine.index.scan(start, end, Infinity))) {
      const from = new Unpacker(value, 'An unfinished cut');
      this.cuts.set(numberOf(key) as Id, { from: from.uint(maxListBytes), to: from.uint(maxListBytes) });
    }
  }

  /** Throws a Wait while the list has an unfinished cut. */
  requireDone(list: Id): void {
    if (this.cuts.has(list) || this.cuts.size >= maxCuts) throw new Wait(this.nextStep());
  }

  async finish(): Promise<void> {
    while (this.cuts.size > 0) await this.nextStep();
  }

  defer(change: Change, list: Id, from: number, to: number): void {
    change.put(numberedKey(tablesId, cutKind, list), new Packer().uint(from).uint(to).take());
    change.onEnd(() => {
      this.cuts.set(list, { from, to });
      this.chore.poke();
    });
  }

  private nextStep(): Promise<void> {
    return Promise.race([this.progressed.next(), this.chore.run()]);
  }

  private async work(): Promise<void> {
    while (this.cuts.size > 0) {
      // In turns, so that a small cut does not wait for a huge one.
      for (const list of [...this.cuts.keys()]) {
        await nextTurn(this.engine.clock);
        this.engine.throwIfStopping();
        await attempt(() => this.step(list));
      }
    }
  }

  private step(list: Id): void {
    const cut = this.cuts.get(list);
    if (!cut) return;
    const change = new Change(this.engine, 'shrink');
    const { bytes, reached } = change.punch(list, cut.from, cut.to, extentsPerStep);
    this.engine.owner.listChanged(change, list, -bytes, 0);
    if (reached < cut.to) this.defer(change, list, reached, cut.to);
    else change.delete(numberedKey(tablesId, cutKind, list));
    change.end();
    if (reached < cut.to) return;
    this.cuts.delete(list);
    this.progressed.fire();
  }
}
