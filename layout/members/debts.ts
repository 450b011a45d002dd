// What is known to be wrong and is no state of a seat (invariant 14).

import { Announcement } from '../base/announcement.js';

export type Debt =
  /** A disk that is trusted may lack data. Anchors keep this one. */
  | { readonly kind: 'scrub' }
  /** Part of the parity on the link with this number may be wrong. That disk's log keeps this one. */
  | { readonly kind: 'parity'; readonly id: number }
  /** The disk with this id failed to take its label, and stays trusted for as long as nothing else is written to it. */
  | { readonly kind: 'unwritable'; readonly id: number }
  /** The user has chosen a disk that is out of date, or the spare index. */
  | { readonly kind: 'old disk' | 'spare'; readonly reason: string };

export class Debts {
  /** A parity disk, by the number of its link, is in doubt anew. */
  readonly doubted = new Announcement<[id: number]>();
  /** Those that a scrub under way will settle, since it began after they were last incurred. Anchors keep them. */
  underScrub: readonly number[] = [];
  private debts: Debt[] = [];

  get all(): readonly Debt[] {
    return this.debts;
  }

  /** Without `id`, any of that kind. */
  has(kind: Debt['kind'], id?: number): boolean {
    return this.debts.some((debt) => is(debt, kind, id));
  }

  /** Only a scrub that begins now can settle all that a scrub may. */
  get needFreshScrub(): boolean {
    return this.debts.flatMap(numbersOf).some((number) => !this.underScrub.includes(number));
  }

  beginScrub(): void {
    this.underScrub = this.debts.flatMap(numbersOf);
  }

  /** `wasChecked` picks those that the scrub could see to. */
  endScrub(wasChecked: (debt: Debt) => boolean): void {
    const isSettled = (debt: Debt): boolean =>
      numbersOf(debt).some((it) => this.underScrub.includes(it)) && wasChecked(debt);
    this.debts = this.debts.filter((debt) => !isSettled(debt));
    this.underScrub = [];
  }

  incur(debt: Debt): void {
    this.underScrub = this.underScrub.filter((number) => !numbersOf(debt).includes(number));
    if (debt.kind === 'parity') this.doubted.make(debt.id);
    if (!this.debts.some((it) => JSON.stringify(it) === JSON.stringify(debt))) this.debts.push(debt);
  }

  settle(kind: Debt['kind'], id?: number): void {
    this.debts = this.debts.filter((debt) => !is(debt, kind, id));
  }
}

const is = (debt: Debt, kind: Debt['kind'], id?: number): boolean =>
  debt.kind === kind && (id === undefined || ('id' in debt && debt.id === id));

/** None, if no scrub settles it. */
const numbersOf = (debt: Debt): number[] => (debt.kind === 'scrub' ? [0] : debt.kind === 'parity' ? [1 + debt.id] : []);
