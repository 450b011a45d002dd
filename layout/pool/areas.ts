// The state of one link's segments and logs.
// A segment becomes free only through `release`, and is not given out again while a read or write pins it.
// A segment is stuck while its data cannot be read, and so cannot be moved. That ends when it is dead, at the latest.
// A segment with a flaw is retired instead of freed.
import { assert } from '../base/errors.js';
import type { Geometry } from '../format/geometry.js';

export const Use = { free: 0, data: 1, index: 2, log: 3, spare: 4, retired: 5, catalogue: 6 } as const;
export type Use = (typeof Use)[keyof typeof Use];

export interface Log {
  readonly area: number;
  readonly start: number;
  /** Bytes filled. The next record goes here. */
  cursor: number;
  oDurBytes: number;
  /** Dead, and closed until an anchor has made its reset durable. */
  resetting: boolean;
}

export class Areas {
  use = new Uint8Array();
  /** What the area's live contents would take if they were written again. */
  live = new Float64Array();
  /** When a segment was opened, on the caller's scale. */
  born = new Float64Array();
  /** Rises whenever something comes to live in the area. */
  arrivals = new Uint32Array();
  logs: Log[] = [];
  /** Free segments whose disks have not been told so. */
  readonly undiscarded = new Set<number>();
  /** Those before the limit. */
  freeSegments = 0;
  spareSegments = 0;
  /** Areas from here on are being given up, and take nothing new. */
  limit = Infinity;
  liveBytes = 0;
  indexBytes = 0;
  indexSegments = 0;
  spareBytes = 0;

  /** A disk has a flaw there. */
  flawed: ReadonlySet<number> = new Set();

  private readonly stuck = new Set<number>();
  private stuckDeadBytes = 0;
  private retiredSegments = 0;
  private readonly pins = new Map<number, number>();
  private next = 0;

  constructor(public geometry: Geometry) {
    this.resize(geometry);
  }

  /** The areas that go must be unused. */
  resize(geometry: Geometry): void {
    this.setFlawed(new Set());
    const { use, live, born, logs } = this;
    assert(
      live.subarray(geometry.areas).every((bytes) => bytes === 0),
      'a link shrinks only by what is dead',
    );
    for (let area = geometry.areas; area < use.length; area++) {
      if (use[area] !== Use.free && use[area] !== Use.log) this.release(area);
      this.undiscarded.delete(area);
    }
    this.geometry = geometry;
    this.use = new Uint8Array(geometry.areas);
    this.live = new Float64Array(geometry.areas);
    this.born = new Float64Array(geometry.areas);
    this.arrivals = new Uint32Array(geometry.areas);
    this.use.set(use.subarray(0, geometry.areas));
    this.live.set(live.subarray(0, geometry.areas));
    this.born.set(born.subarray(0, geometry.areas));
    this.logs = Array.from({ length: geometry.logs }, (_, log) => {
      const area = geometry.areaOfLog(log);
      this.use[area] = Use.log;
      return logs.at(log) ?? { area, start: geometry.startOf(area), cursor: 0, oDurBytes: 0, resetting: false };
    });
    this.setLimit(Infinity);
  }

  setLimit(limit: number): void {
    this.limit = limit;
    this.freeSegments = 0;
    for (const use of this.use.subarray(0, limit)) if (use === Use.free) this.freeSegments++;
  }

  /** Call only once the usage is loaded. */
  setFlawed(flawed: ReadonlySet<number>): void {
    if (flawed.size + this.flawed.size === 0) return;
    const { use } = this;
    for (const area of this.flawed) if (use[area] === Use.retired) use[area] = Use.free;
    for (const area of flawed) if (use[area] === Use.free) use[area] = Use.retired;
    this.flawed = flawed;
    this.retiredSegments = [...flawed].filter((area) => use[area] === Use.retired).length;
    this.setLimit(this.limit);
  }

  /** Those that still hold something. */
  get flawedInUse(): number[] {
    return [...this.flawed].filter((area) => this.live[area] > 0);
  }

  /** The logs that may take records. Commits need somewhere to go, so most of them cannot be shunned. */
  get openLogs(): Log[] {
    if (this.flawed.size === 0) return this.logs;
    const sound = this.logs.filter(({ area }) => !this.flawed.has(area));
    return 2 * sound.length >= this.logs.length && sound.length > 1 ? sound : this.logs;
  }

  /** Of files. */
  get dataBytes(): number {
    return this.liveBytes - this.indexBytes - this.spareBytes;
  }

  get freeBytes(): number {
    return this.freeSegments * this.geometry.segmentBytes;
  }

  /** Space that holds nothing, and yet cannot be used. */
  get stuckBytes(): number {
    return this.stuckDeadBytes + this.retiredSegments * this.geometry.segmentBytes;
  }

  get stuckAreas(): ReadonlySet<number> {
    return this.stuck;
  }

  anyPinnedFrom(first: number): boolean {
    return [...this.pins.keys()].some((area) => area >= first);
  }

  logAt(area: number): Log {
    return this.logs[this.geometry.groupOf(area)];
  }

  /** From its start, as far as it may hold anything. */
  usedBytesOf(area: number): number {
    const use = this.use[area];
    if (use === Use.free || use === Use.retired) return 0;
    return use === Use.log ? this.logAt(area).cursor : this.geometry.segmentBytes;
  }

  addLive(area: number, bytes: number): void {
    if (bytes > 0) this.arrivals[area]++;
    this.live[area] += bytes;
    this.liveBytes += bytes;
    if (this.use[area] === Use.index) this.indexBytes += bytes;
    else if (this.use[area] === Use.spare) this.spareBytes += bytes;
    if (this.stuck.size === 0 || !this.stuck.has(area)) return;
    this.stuckDeadBytes -= bytes;
    if (this.live[area] === 0) this.unstick(area);
  }

  stick(area: number): void {
    if (this.use[area] !== Use.data || this.live[area] === 0 || this.stuck.has(area)) return;
    this.stuck.add(area);
    this.stuckDeadBytes += this.geometry.segmentBytes - this.live[area];
  }

  unstick(area: number): void {
    if (this.stuck.delete(area)) this.stuckDeadBytes -= this.geometry.segmentBytes - this.live[area];
  }

  claim(area: number, use: Use, born: number): void {
    assert(this.use[area] === Use.free, 'only a free segment is claimed');
    this.use[area] = use;
    this.born[area] = born;
    if (area < this.limit) this.freeSegments--;
    if (use === Use.spare) this.spareSegments++;
    this.undiscarded.delete(area);
    if (use === Use.index) this.indexSegments++;
  }

  /** The next free segment onward from the last, so that the arm sweeps the disk. */
  allocate(use: Use, born: number): number | undefined {
    if (this.freeSegments === 0) return undefined;
    for (const from of [this.next, 0]) {
      for (let area = this.use.indexOf(Use.free, from); area >= 0; area = this.use.indexOf(Use.free, area + 1)) {
        if (this.pins.has(area) || area >= this.limit) continue;
        this.claim(area, use, born);
        this.next = area + 1;
        return area;
      }
    }
    return undefined;
  }

  /** Segments of one use that nothing refers to any more. */
  dead(use: Use): number[] {
    const dead: number[] = [];
    for (let area = this.use.indexOf(use), last = this.use.lastIndexOf(use); area >= 0 && area <= last; area++) {
      if (this.use[area] === use && this.live[area] === 0 && !this.pins.has(area)) dead.push(area);
    }
    return dead;
  }

  usedAs(use: Use): number[] {
    const found: number[] = [];
    for (let area = -1; (area = this.use.indexOf(use, area + 1)) >= 0;) found.push(area);
    return found;
  }

  release(area: number): void {
    assert(this.live[area] === 0 && this.use[area] !== Use.free, 'only a dead segment is freed');
    if (this.use[area] === Use.index) this.indexSegments--;
    if (this.use[area] === Use.spare) this.spareSegments--;
    this.use[area] = this.flawed.has(area) ? Use.retired : Use.free;
    if (this.use[area] === Use.retired) return void this.retiredSegments++;
    if (area < this.limit) this.freeSegments++;
    this.undiscarded.add(area);
  }

  pinned(area: number): boolean {
    return this.pins.has(area);
  }

  /** Returns the function that unpins. */
  pin(area: number): () => void {
    this.pins.set(area, (this.pins.get(area) ?? 0) + 1);
    return () => {
      const left = (this.pins.get(area) ?? 0) - 1;
      assert(left >= 0, 'each pin is released once');
      if (left > 0) this.pins.set(area, left);
      else this.pins.delete(area);
    };
  }
}
