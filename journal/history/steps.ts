// Goes over a range of keys in ARUs of bounded size, which are never refused for space. By default they make no versions.
import { nextTurn } from '../../layout/base/host.js';
import { attempt } from '../api/attempt.js';
import { keyAfter, keyOf, type Id, type KeyRange } from '../api/keys.js';
import type { Entry, Manner } from '../api/logical-disk.js';
import type { Arus, OpenAru } from '../data/aru.js';

/** Each may hold 4 KiB. */
const entriesPerAru = 32;
const arusPerTurn = 16;

export const keysOfKinds = (id: Id, first: number, last = first): KeyRange => ({
  from: keyOf(id, first),
  to: keyOf(id, last + 1),
});

export class Steps {
  private count = 0;

  constructor(
    readonly arus: Arus,
    private readonly manner: Manner = 'unseen',
  ) {}

  /** `change` may wait. */
  async once<T>(change: (aru: OpenAru) => T): Promise<T> {
    const { lifecycle } = this.arus;
    if (++this.count % arusPerTurn === 0) await nextTurn(lifecycle.clock);
    return attempt(() => {
      lifecycle.throwIfStopping();
      const aru = this.arus.begin('shrink', this.manner);
      const result = change(aru);
      aru.end();
      return result;
    });
  }

  /** `visit` gets each entry as it is at that moment, and the one before it. It may wait. */
  async each(
    { from, to }: KeyRange,
    visit: (aru: OpenAru, entry: Entry, previous: Entry | undefined) => void,
  ): Promise<void> {
    for (let last: Entry | undefined, isDone = false; !isDone;) {
      [last, isDone] = await this.once((aru) => {
        let previous = last;
        for (let count = 0; count < entriesPerAru; count++) {
          const entry = aru.scan(previous ? keyAfter(previous.key) : from, to, 1).at(0);
          if (!entry) return [previous, true];
          visit(aru, entry, previous);
          previous = entry;
        }
        return [previous, false];
      });
    }
  }
}
