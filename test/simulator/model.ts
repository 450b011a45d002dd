// What the pool holds now, and the states that a crash may leave: one for each ARU since the last acknowledged.
import { isRegular } from '../../fs/base/modes.js';
import type { Ino } from '../../fs/base/types.js';
import { crc32c } from '../../native/addon.js';
import { Contents, type Event } from './contents.js';
import { describe, type Node } from './tree.js';

/** A recovered pool. `data` lacks the files that were not read. */
export interface Found {
  readonly nodes: Map<Ino, Node>;
  readonly sizes: Map<Ino, number>;
  readonly data: Map<Ino, Buffer>;
  /** The names of its snapshots, by their ids. */
  readonly snapshots?: [Ino, string][];
}

/** A point in a model's life. `digest` is of the names and attributes. */
export interface Moment {
  readonly arus: number;
  readonly syncs: number;
  readonly digest: number;
}

/** Undefined for a node that has lost its last name. */
type Descriptions = Map<Ino, string | undefined>;

function update(state: Descriptions, changes: Descriptions): void {
  for (const [ino, description] of changes) {
    if (description === undefined) state.delete(ino);
    else state.set(ino, description);
  }
}

const describeAll = ({ nodes, snapshots = [] }: Found): Descriptions =>
  new Map([...[...nodes].map(([ino, node]) => [ino, describe(node)] as const), ...snapshots]);

const brief = (text: string | undefined): string => JSON.stringify(text?.slice(0, 300) ?? 'absent');

export class Model {
  /** Nodes that have a name. */
  readonly nodes: Map<Ino, Node>;
  private readonly contents = new Map<Ino, Contents>();
  private readonly acknowledgedState: Descriptions = new Map();
  private readonly initialState: Descriptions;
  private readonly allArus: Descriptions[] = [];
  private acknowledged = 0;
  private syncs = 0;
  private digest = 0;
  /** One for the start and one for each ARU, with nothing synced. */
  readonly everyMoment: Moment[];
  private readonly digests = new Map<Ino, number>();

  /** Starts from a pool whose files have all been read, and takes it as durable. */
  constructor(found: Found) {
    const { nodes, data } = found;
    this.nodes = nodes;
    update(this.acknowledgedState, describeAll(found));
    this.initialState = new Map(this.acknowledgedState);
    this.digestIn(this.initialState);
    this.everyMoment = [this.now];
    for (const [ino, bytes] of data) this.contents.set(ino, new Contents(bytes));
  }

  get arus(): number {
    return this.allArus.length;
  }

  get now(): Moment {
    return { arus: this.arus, syncs: this.syncs, digest: this.digest };
  }

  contentsOf(ino: Ino): Contents {
    let contents = this.contents.get(ino);
    if (!contents) this.contents.set(ino, (contents = new Contents()));
    return contents;
  }

  knows(ino: Ino): boolean {
    return this.contents.has(ino) || this.nodes.has(ino);
  }

  /** The data events that are not yet known to be durable, of one file or of all. */
  unsettled(ino?: Ino): Event[] {
    const files = ino === undefined ? [...this.contents.values()] : [this.contents.get(ino)];
    return files.flatMap((contents) => contents?.events ?? []);
  }

  /** `apply` is given the ARU's number, and returns the nodes that it changed. */
  endAru(apply: (aru: number) => Node[], snapshots: [Ino, string | undefined][] = []): void {
    const changes: Descriptions = new Map(snapshots);
    for (const node of new Set(apply(this.arus + 1))) {
      changes.set(node.ino, node.nlink ? describe(node) : undefined);
      if (node.nlink) this.nodes.set(node.ino, node);
      else this.nodes.delete(node.ino);
    }
    this.allArus.push(changes);
    this.digestIn(changes);
    this.everyMoment.push({ ...this.now, syncs: 0 });
  }

  private digestIn(changes: Descriptions): void {
    for (const [ino, description] of changes) {
      const bytes = Buffer.from(description ?? '', 'latin1');
      const digest = description === undefined ? 0 : crc32c(bytes, 0, bytes.length, ino % 0xfffffffb);
      this.digest ^= digest ^ (this.digests.get(ino) ?? 0);
      this.digests.set(ino, digest);
    }
  }

  /** Call before a sync that covers `events`, and call the result once it has succeeded. */
  promise(events: Event[]): () => void {
    const { arus } = this;
    return () => {
      for (; this.acknowledged < arus; this.acknowledged++)
        update(this.acknowledgedState, this.allArus[this.acknowledged]);
      const nth = ++this.syncs;
      for (const event of events) {
        event.synced ??= { nth, requiredFrom: event.requiredFrom };
        event.requiredFrom = Math.min(event.requiredFrom, arus);
      }
      for (const contents of this.contents.values()) contents.settle(this.acknowledged);
    };
  }

  /** Throws unless `found` is one of the allowed states. */
  check(found: Found): void {
    const objection = this.objection(found);
    if (objection) throw new Error(objection);
  }

  /** Why `found` is not what a checkpoint held that was taken at `moment`. Undefined if it is. */
  objectionAt({ arus, syncs }: Moment, found: Found): string | undefined {
    const state = new Map(this.initialState);
    for (const changes of this.allArus.slice(0, arus)) update(state, changes);
    return (
      this.objectionToNames(state, describeAll(found)) ??
      this.objectionToData(arus, found, (ino) => this.contentsOf(ino).asOf(syncs))
    );
  }

  objection(found: Found): string | undefined {
    const described = describeAll(found);
    const state = new Map(this.acknowledgedState);
    const objections: string[] = [];
    for (let arus = this.acknowledged; arus <= this.arus; arus++) {
      if (arus > this.acknowledged) update(state, this.allArus[arus - 1]);
      const objection = this.objectionToNames(state, described) ?? this.objectionToData(arus, found);
      if (!objection) return undefined;
      objections.push(`  after ARU ${arus}: ${objection}`);
    }
    const ofData = objections.filter((objection) => objection.includes(': file '));
    const shown = (ofData.length > 0 ? ofData : objections).slice(0, 8);
    return `the pool is in no state from ARU ${this.acknowledged} to ${this.arus}:\n${shown.join('\n')}`;
  }

  private objectionToNames(expected: Descriptions, found: Descriptions): string | undefined {
    for (const side of [expected, found]) {
      for (const ino of side.keys()) {
        if (expected.get(ino) === found.get(ino)) continue;
        return `inode ${ino} is ${brief(found.get(ino))}, not ${brief(expected.get(ino))}`;
      }
    }
    return undefined;
  }

  private objectionToData(
    arus: number,
    { nodes, sizes, data }: Found,
    contentsOf = (ino: Ino) => this.contentsOf(ino),
  ): string | undefined {
    for (const { ino, mode } of nodes.values()) {
      const objection = isRegular(mode) && contentsOf(ino).objection(arus, sizes.get(ino)!, data.get(ino));
      if (objection) return `file ${ino}: ${objection}`;
    }
    return undefined;
  }
}
