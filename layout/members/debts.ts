// What is known to be wrong and is no state of a seat (invariant 14).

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
  private debts: Debt[] = [];

  get all(): readonly Debt[] {
    return this.debts;
  }

  /** Without `id`, any of that kind. */
  has(kind: Debt['kind'], id?: number): boolean {
    return this.debts.some((debt) => is(debt, kind, id));
  }

  incur(debt: Debt): void {
    if (!this.debts.some((it) => JSON.stringify(it) === JSON.stringify(debt))) this.debts.push(debt);
  }

  settle(kind: Debt['kind'], id?: number): void {
    this.debts = this.debts.filter((debt) => !is(debt, kind, id));
  }
}

const is = (debt: Debt, kind: Debt['kind'], id?: number): boolean =>
  debt.kind === kind && (id === undefined || ('id' in debt && debt.id === id));
