// The sorting that is pending. It lies in the index, so that it outlasts a mount. Losing any of it costs only speed.
import { Packer, Unpacker, type Bytes } from '../../layout/base/packing.js';
import { Chore } from '../../layout/pool/chore.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
import { attempt } from '../api/attempt.js';
import { JournalKind, keyOf, numberedKey, numberOf, tablesId, type Id } from '../api/keys.js';
import type { Arus } from '../data/aru.js';

/** They are all kept in memory, and read at each mount. */
const maxLists = 4096;
const keyOfList = (list: Id): Bytes => numberedKey(tablesId, JournalKind.sort, list);

export class SortQueue {
  /** The bytes of each list that may still be rewritten unasked. The latest to change comes last. */
  readonly credits = new Map<Id, number>();
  /** A link that the head has left, and that has not been sorted to the end. */
  leftLink: number | undefined;
  private readonly unsaved = new Set<Id>();
  private readonly chore: Chore;

  constructor(
    lifecycle: Lifecycle,
    private readonly arus: Arus,
  ) {
    this.chore = new Chore(lifecycle, 'Noting what to sort', () => this.save());
  }

  async load(): Promise<void> {
    const [start, end] = [keyOf(tablesId, JournalKind.sort), keyOf(tablesId, JournalKind.sort + 1)];
    for (const { key, value } of await attempt(() => this.arus.ledger.index.scan(start, end, 2 * maxLists))) {
      const number = new Unpacker(value, 'The list of files to sort').uint();
      if (numberOf(key) === tablesId) this.leftLink = number;
      else this.credits.set(numberOf(key) as Id, number);
    }
  }

  /** 0 takes the list off. */
  setCredit(list: Id, bytes: number): void {
    const { credits } = this;
    credits.delete(list);
    if (bytes > 0) credits.set(list, Math.floor(bytes));
    this.noteChanged(list);
    if (credits.size > maxLists) this.setCredit(credits.keys().next().value as Id, 0);
  }

  setLeftLink(link: number | undefined): void {
    this.leftLink = link;
    this.noteChanged(tablesId);
  }

  private noteChanged(list: Id): void {
    this.unsaved.add(list);
    this.chore.poke();
  }

  private async save(): Promise<void> {
    const { arus } = this;
    for (const list of this.unsaved) {
      this.unsaved.delete(list);
      await attempt(() => {
        const number = list === tablesId ? this.leftLink : this.credits.get(list);
        const aru = arus.begin('mover');
        const value = number === undefined ? undefined : new Packer().uint(number).take();
        const old = aru.get(keyOfList(list));
        // A full pool has better uses for its room.
        if (value === old || (old === undefined && arus.admission.isFull)) return;
        if (value === undefined) aru.delete(keyOfList(list));
        else aru.put(keyOfList(list), value);
        aru.end();
      });
    }
  }
}
