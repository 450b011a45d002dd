// The bulk of a large map lies in pages, outside the log, so that a restart of the log writes only the groups that have
// changed since their page was written.
import { Packer, Unpacker } from '../base/packing.js';
import { type Range } from '../base/spans.js';
import type { ParityPlan } from './plan.js';

const maxPages = 64;
/** Pages take their slots from the reserve. */
const reserveSlotsPerPage = 16;
/** Of one column in one group. So many take a restart about 2 MB. */
const maxUnpagedSums = 65_536;
const maxUnpagedShare = 1 / 16;
/** A smaller map is quickly written whole. */
const leastPagedGroups = 32_768;
const Mark = { paged: 0, changed: 1, beingPaged: 2 } as const;

export const needsPages = ({ groups }: ParityPlan): boolean => groups >= leastPagedGroups;

export interface Page {
  readonly bytes: number;
  readonly checksum: number;
  /** The slots of each. */
  readonly copies: readonly (readonly number[])[];
}

/** Which pages a map has, and which groups they are out of date for. */
export class Pages {
  readonly stored = new Map<number, Page>();
  readonly groupsPerPage: number;
  /** The slots of pages that have successors. The root in force may name them. */
  readonly retired: number[] = [];
  /** How often a group has come to differ from its page. */
  changes = 0;
  private readonly marks: Buffer;
  private readonly changedIn: number[];

  constructor(private readonly plan: ParityPlan) {
    const count = Math.max(1, Math.min(maxPages, Math.floor(plan.reserveSlots / reserveSlotsPerPage)));
    this.groupsPerPage = Math.ceil(plan.groups / count);
    this.marks = Buffer.alloc(plan.groups);
    this.changedIn = Array<number>(count).fill(0);
  }

  get count(): number {
    return this.changedIn.length;
  }

  get slots(): number[] {
    return [...this.stored.values()].flatMap(({ copies }) => copies.flat());
  }

  groupsOf(page: number): Range {
    return { start: page * this.groupsPerPage, end: Math.min(this.plan.groups, (page + 1) * this.groupsPerPage) };
  }

  noteChange(group: number): void {
    if (this.marks[group] === Mark.paged) {
      this.changedIn[Math.floor(group / this.groupsPerPage)]++;
      this.changes++;
    }
    this.marks[group] = Mark.changed;
  }

  *changedGroups(): Generator<number> {
    for (let page = 0; page < this.count; page++) {
      const { start, end } = this.groupsOf(page);
      for (let group = start; this.changedIn[page] > 0 && group < end; group++) if (this.marks[group]) yield group;
    }
  }

  /** Those to write, if a restart has grown too long. */
  due(columns: number): number[] {
    const { changedIn } = this;
    const most = Math.min(maxUnpagedSums / (1 + columns), maxUnpagedShare * this.plan.groups);
    let left = changedIn.reduce((a, b) => a + b);
    if (left <= most) return [];
    const fullest = [...changedIn.keys()].sort((a, b) => changedIn[b] - changedIn[a]);
    return fullest.filter((page) => (left -= changedIn[page]) + changedIn[page] > most / 2);
  }

  /** Call as a page's contents are taken, and the result once they are durable. */
  prepare(page: number): (written: Page) => void {
    const { start, end } = this.groupsOf(page);
    const marks = this.marks.subarray(start, end);
    marks.forEach((mark, nth) => mark && (marks[nth] = Mark.beingPaged));
    return (written) => {
      marks.forEach((mark, nth) => mark === Mark.beingPaged && ((marks[nth] = Mark.paged), this.changedIn[page]--));
      this.retired.push(...(this.stored.get(page)?.copies.flat() ?? []));
      this.stored.set(page, written);
    };
  }

  pack(to: Packer): void {
    to.list([...this.stored], ([nth, { bytes, checksum, copies }]) =>
      to
        .uint(nth)
        .uint(bytes)
        .uint(checksum)
        .list(copies, (slots) => to.list(slots, (slot) => to.uint(slot))),
    );
  }

  unpack(from: Unpacker): [number, Page][] {
    const slots = (): number[] => from.list(() => from.uint(this.plan.slots));
    return from.list(() => [
      from.uint(this.count - 1),
      { bytes: from.uint(), checksum: from.uint(), copies: from.list(slots) },
    ]);
  }
}
