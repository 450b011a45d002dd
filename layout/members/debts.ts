// What is known to be wrong and is no state of a seat (invariant 14), and the state of parity's contents.
import { next, type State } from './state.js';

export type Debt =
  /** A disk that is trusted may lack data. Anchors keep this one. */
  | { readonly kind: 'scrub' }
  /** Part of parity may be wrong. The parity disk's log keeps this one. */
  | { readonly kind: 'parity' }
  /** The disk failed to take its label, and stays trusted for as long as nothing else is written to it. */
  | { readonly kind: 'unwritable'; readonly diskId: number }
  /** The user has chosen a disk that is out of date, or the spare index. */
  | { readonly kind: 'old disk' | 'spare'; readonly reason: string };

export class Debts {
  private debts: Debt[] = [];

  get all(): readonly Debt[] {
    return this.debts;
  }

  has(kind: Debt['kind'], diskId?: number): boolean {
    return this.debts.some((debt) => is(debt, kind, diskId));
  }

  incur(debt: Debt): void {
    if (!this.debts.some((it) => JSON.stringify(it) === JSON.stringify(debt))) this.debts.push(debt);
  }

  settle(kind: Debt['kind'], diskId?: number): void {
    this.debts = this.debts.filter((debt) => !is(debt, kind, diskId));
  }
}

const is = (debt: Debt, kind: Debt['kind'], diskId?: number): boolean =>
  debt.kind === kind && (debt.kind !== 'unwritable' || debt.diskId === diskId);

/** `behind` is void, `filling` is being built, and `current` is complete. */
export class ParityState {
  private now: State = 'behind';
  private lastVoid = 0;

  get state(): State {
    return this.now;
  }

  /** Parity that was begun in this generation or before has missed writes. Labels say so. */
  get voidAt(): number {
    return this.lastVoid;
  }

  begin(): void {
    this.now = next(this.now, 'begins to fill').to;
  }

  complete(): void {
    this.now = next(next(this.now, 'gets anchors').to, 'is proved').to;
  }

  makeVoid(generation: number): void {
    this.now = next(this.now, 'is voided').to;
    this.lastVoid = Math.max(this.lastVoid, generation);
  }
}
