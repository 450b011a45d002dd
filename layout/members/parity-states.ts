// The state of each parity disk's contents, by the number of its link: `behind` is void, `filling` is being built, and
// `current` is complete.
import { noVoids, type Voids } from '../format/label.js';
import { next, type State } from './state.js';

export class ParityStates {
  private readonly contents = new Map<number, { state: State; row: number }>();
  private known = noVoids;

  /** What labels must say. */
  get voids(): Voids {
    return this.known;
  }

  get lastVoid(): number {
    return Math.max(this.known.all, ...this.known.each.values());
  }

  stateOf(link: number): State {
    return this.contents.get(link)?.state ?? 'behind';
  }

  /** The rows of those that are complete, and that `counts`. */
  completeRows(counts: (link: number) => boolean = () => true): number[] {
    return [...this.contents].flatMap(([link, { state, row }]) => (state === 'current' && counts(link) ? row : []));
  }

  begin(link: number, row: number): void {
    this.contents.set(link, { state: next(this.stateOf(link), 'begins to fill').to, row });
  }

  complete(link: number): void {
    const contents = this.contents.get(link)!;
    contents.state = next(next(contents.state, 'gets anchors').to, 'is proved').to;
  }

  /** A pool that has only ever had one parity disk at a time says so in the way that 0.2 reads. */
  makeVoid(link: number, generation: number, isOneOfSeveral: boolean): void {
    const contents = this.contents.get(link);
    if (contents) contents.state = next(contents.state, 'is voided').to;
    this.hear(isOneOfSeveral ? { all: 0, each: new Map([[link, generation]]) } : { ...noVoids, all: generation });
  }

  hear({ all, each }: Voids): void {
    const merged = new Map(this.known.each);
    for (const [link, generation] of each) merged.set(link, Math.max(generation, merged.get(link) ?? 0));
    this.known = { all: Math.max(all, this.known.all), each: merged };
  }

  /** A label has no room for links that have left. */
  keepOnly(links: readonly number[]): void {
    this.known = { ...this.known, each: new Map([...this.known.each].filter(([link]) => links.includes(link))) };
  }
}
