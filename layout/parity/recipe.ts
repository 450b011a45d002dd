// Decides what to read to work out a range of one column. It does no I/O. The maps of the parity disks may differ,
// but never about what a block holds, since none is overwritten until all have forgotten it.
import { Spans, type Range } from '../base/spans.js';
import type { Chain } from '../pool/chain.js';
import type { Column } from '../pool/column.js';
import type { Link } from '../pool/link.js';
import { solve, type Equation } from './equations.js';
import type { ParityMap } from './map.js';
import type { Pending, Written } from './pending.js';

/** What one parity disk has. */
export interface Holding {
  readonly link: Link;
  readonly map: ParityMap;
  readonly pending: Pending;
  /** It has all that is live. */
  readonly isComplete: boolean;
  factorOf(key: number): number;
}

/** A disk, or a write that is still in memory. */
export type Source = Column | Written;

/** Its bytes, from `shift` further on, times `factor`, are part of the sum. */
export interface Ingredient extends Range {
  readonly source: Source;
  readonly shift: number;
  readonly factor: number;
}

export interface Recipe {
  readonly ingredients: Ingredient[];
  /**
   * Dead blocks of two lost disks, of which only the sum is left. The column with the lowest key is given that, and the
   * others zeros, which is all that parity needs.
   */
  readonly tangled: Range[];
}

export interface Hindrances {
  /** Read only where nothing else will do. */
  readonly avoided: readonly Column[];
  /** By the offsets of the column that is wanted. */
  readonly failed: ReadonlyMap<Column, Spans>;
}

export const unhindered: Hindrances = { avoided: [], failed: new Map() };

type Term = Omit<Ingredient, keyof Range>;

export function holds({ map, pending }: Holding, key: number, range: Range): boolean {
  const share = map.shares.get(key);
  return (share && (share.covered.overlaps(range) || share.copies.overlaps(range))) || pending.of(key).overlaps(range);
}

/** `holdings` are in the order in which they are trusted. Undefined if some block cannot be worked out. */
export function recipeFor(
  chain: Chain,
  holdings: readonly Holding[],
  wanted: number,
  range: Range,
  { avoided, failed }: Hindrances,
): Recipe | undefined {
  const isUsable = (column: Column | undefined, piece: Range, shunned: readonly Column[]): column is Column =>
    column?.nearest !== undefined && !shunned.includes(column) && !failed.get(column)?.overlaps(piece);
  const lacksDisk = (key: number): boolean => key === wanted || !isUsable(chain.columnOfKey(key), range, avoided);
  const bySource = new Map<Source, Map<number, Spans<number>>>();
  const tangled = new Spans();
  for (const piece of piecesOf(range, holdings, lacksDisk, failed)) {
    const within = (shunned: readonly Column[]) =>
      new Piece(chain, holdings, wanted, piece, (column): column is Column => isUsable(column, piece, shunned));
    const terms = within(avoided).terms() ?? within([]).terms() ?? within([]).untangled();
    if (!terms) return undefined;
    for (const { source, shift, factor } of terms.all) {
      const byFactor = bySource.get(source) ?? new Map<number, Spans<number>>();
      const spans = byFactor.get(factor) ?? new Spans<number>();
      bySource.set(source, byFactor.set(factor, spans));
      spans.add(piece, shift);
    }
    if (terms.isTangled) tangled.add(piece);
  }
  const ingredients = [...bySource].flatMap(([source, byFactor]) =>
    [...byFactor].flatMap(([factor, { all }]) =>
      all.map(({ start, end, value: shift }) => ({ start, end, source, shift, factor })),
    ),
  );
  return { ingredients, tangled: tangled.all };
}

/** Within each, all blocks have the same sources. */
function piecesOf(
  range: Range,
  holdings: readonly Holding[],
  lacksDisk: (key: number) => boolean,
  failed: Hindrances['failed'],
): Range[] {
  const edges = new Set([range.start, range.end]);
  const cutAt = (ranges: readonly Range[]): void => ranges.forEach(({ start, end }) => edges.add(start).add(end));
  for (const spans of failed.values()) cutAt(spans.within(range));
  for (const { map, pending } of holdings) {
    cutAt([...map.plan.byGroup(range)].map(([, part]) => part));
    for (const [key, { covered, copies }] of map.shares) {
      cutAt(covered.within(range));
      if (lacksDisk(key)) cutAt([...copies.within(range), ...pending.of(key).within(range)]);
    }
  }
  const sorted = [...edges].sort((a, b) => a - b);
  return sorted.slice(1).map((end, nth) => ({ start: sorted[nth], end }));
}

interface Terms {
  readonly all: Term[];
  readonly isTangled?: boolean;
}

class Piece {
  constructor(
    private readonly chain: Chain,
    private readonly holdings: readonly Holding[],
    private readonly wanted: number,
    private readonly range: Range,
    private readonly isUsable: (column: Column | undefined) => column is Column,
  ) {}

  terms(): Terms | undefined {
    const { holdings, wanted, range } = this;
    if (!holdings.some((it) => holds(it, wanted, range))) return { all: [] };
    const plain = this.plainly(wanted);
    return plain ? { all: [plain] } : this.solved(this.readable, (key) => this.plainly(key) !== undefined);
  }

  /** For blocks that are dead, as is shown by a complete parity that has forgotten them. */
  untangled(): Terms | undefined {
    const { holdings, wanted, range } = this;
    const holding = this.readable.find((it) => this.equationOf(it).has(wanted));
    const unknown = holding ? [...this.equationOf(holding).keys()].filter((key) => !this.plainly(key)) : [];
    const areLost = unknown.every((key) => !this.chain.columnOfKey(key)?.nearest);
    const areDead = holdings.some((it) => it.isComplete && !unknown.some((key) => holds(it, key, range)));
    if (!holding || !areLost || !areDead) return undefined;
    const all = wanted === Math.min(...unknown) ? this.solved([holding], () => true)!.all : [];
    return { all, isTangled: true };
  }

  private get readable(): Holding[] {
    return this.holdings.filter(({ link }) => this.isUsable(link.columns[0]));
  }

  private solved(holdings: Holding[], isKnown: (key: number) => boolean): Terms | undefined {
    const solution = solve(
      this.wanted,
      holdings.map((it) => this.equationOf(it)),
      isKnown,
    );
    if (!solution) return undefined;
    const ofParity = solution.parities.map(([nth, factor]) => {
      const { link, map } = holdings[nth];
      return { source: link.columns[0], shift: map.shiftOf(map.plan.groupAt(this.range.start)), factor };
    });
    return { all: [...ofParity, ...solution.columns.flatMap(([key, factor]) => this.plainly(key, factor) ?? [])] };
  }

  private equationOf(holding: Holding): Equation {
    const keys = [...holding.map.shares].flatMap(([key, { covered }]) => (covered.overlaps(this.range) ? key : []));
    return new Map(keys.map((key) => [key, holding.factorOf(key)]));
  }

  /** From one place that has the column's bytes as they are. */
  private plainly(key: number, factor = 1): Term | undefined {
    const { range } = this;
    const own = this.chain.columnOfKey(key);
    if (key !== this.wanted && this.isUsable(own)) return { source: own, shift: 0, factor };
    const written = this.holdings.flatMap(({ pending }) => pending.of(key).within(range)).at(0);
    if (written) return { source: written.value, shift: -written.value.start, factor };
    for (const { link, map } of this.readable) {
      const copy = map.shares.get(key)?.copies.within(range).at(0);
      if (copy) return { source: link.columns[0], shift: copy.value, factor };
    }
    return undefined;
  }
}
