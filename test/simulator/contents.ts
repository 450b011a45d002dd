// The model of one file's data: what it holds now, and everything it may hold after a crash.
// A recovery is named by the number of ARUs that it kept.

interface Timing {
  /** No shorter recovery can show this event. */
  readonly possibleFrom: number;
  /** No recovery this long can lack it. */
  requiredFrom: number;
  /** Which of the model's syncs first covered it, and its `requiredFrom` until then. */
  synced?: { readonly nth: number; readonly requiredFrom: number };
}

type Edit =
  | { readonly kind: 'write'; readonly offset: number; readonly data: Buffer }
  | { readonly kind: 'zero'; readonly from: number; readonly to: number }
  | { readonly kind: 'resize' | 'extend'; readonly size: number };

export type Event = Edit & Timing & { readonly appended: boolean };

class Image {
  size = 0;
  /** Zero past `size`. */
  private memory = Buffer.alloc(0);

  get bytes(): Buffer {
    return this.memory.subarray(0, this.size);
  }

  apply(edit: Edit): void {
    if (edit.kind === 'write') {
      this.extend(edit.offset + edit.data.length);
      edit.data.copy(this.memory, edit.offset);
    } else if (edit.kind === 'zero') {
      this.bytes.subarray(edit.from, edit.to).fill(0);
    } else if (edit.kind === 'resize' && edit.size < this.size) {
      this.bytes.fill(0, edit.size);
      this.size = edit.size;
    } else {
      this.extend(edit.size);
    }
  }

  private extend(size: number): void {
    if (size > this.memory.length) this.memory = Buffer.concat([this.bytes], Math.max(size, 2 * this.size));
    this.size = Math.max(this.size, size);
  }
}

export class Contents {
  private readonly live = new Image();
  private readonly durable = new Image();
  /** In order, since `durable`. */
  events: Event[] = [];
  /** In order, since `initial`. */
  private readonly allEvents: Event[] = [];
  /** Hear of each change, for reads that are under way. */
  readonly watchers = new Set<() => void>();

  constructor(private readonly initial: Buffer = Buffer.alloc(0)) {
    for (const image of [this.live, this.durable]) image.apply({ kind: 'write', offset: 0, data: initial });
  }

  /** With all its alternatives, as they stood when only so many syncs had succeeded. */
  asOf(syncs: number): Contents {
    const past = new Contents(this.initial);
    past.events = this.allEvents.map((event) =>
      event.synced?.nth > syncs ? { ...event, requiredFrom: event.synced.requiredFrom } : event,
    );
    return past;
  }

  /** With its alternatives as they are now, whatever is synced later. */
  fixed(): Contents {
    const copy = new Contents(this.durable.bytes);
    copy.events = this.events.map((event) => ({ ...event }));
    return copy;
  }

  get bytes(): Buffer {
    return this.live.bytes;
  }

  /** A write to the buffer, after `arus` ARUs had ended. */
  write(offset: number, data: Buffer, arus: number): void {
    this.record({ kind: 'write', offset, data }, { possibleFrom: arus, requiredFrom: Infinity });
  }

  /** An edit that is part of ARU number `aru`. */
  edit(edit: Edit, aru: number): void {
    this.record(edit, { possibleFrom: aru, requiredFrom: aru });
  }

  /** Forgets the alternatives that no recovery of `arus` or more can show. */
  settle(arus: number): void {
    while (this.events.length > 0 && this.events[0].requiredFrom <= arus) this.durable.apply(this.events.shift()!);
  }

  /** Why a recovery of `arus` ARUs cannot hold `found`, or undefined if it can. Without `found`, only the size counts. */
  objection(arus: number, size: number, found?: Buffer): string | undefined {
    const events = this.events.filter((event) => event.possibleFrom <= arus);
    let least = this.durable.size;
    let most = least;
    for (const event of events) {
      if (event.kind === 'zero') continue;
      if (event.kind === 'resize') least = most = 0;
      const end = event.kind === 'write' ? event.offset + event.data.length : event.size;
      if (event.requiredFrom <= arus) least = Math.max(least, end);
      most = Math.max(most, end);
    }
    if (size < least || size > most) return `its size is ${size}, not within ${least}..${most}`;
    if (!found || (events.length === 0 && found.equals(this.durable.bytes))) return undefined;

    // Wherever a byte may be one of several, `nearest` takes the one that was found.
    const nearest = Buffer.concat([this.durable.bytes], size);
    for (const event of events) {
      if (event.kind === 'zero') nearest.subarray(event.from, event.to).fill(0);
      if (event.kind === 'resize') nearest.subarray(event.size).fill(0);
      if (event.kind !== 'write') continue;
      const into = nearest.subarray(event.offset, event.offset + event.data.length);
      const actual = found.subarray(event.offset, event.offset + into.length);
      const data = event.data.subarray(0, into.length);
      // A size that covers appended data promises that data.
      if (event.requiredFrom <= arus || event.appended || actual.equals(data)) data.copy(into);
      else if (!actual.equals(into))
        for (let at = 0; at < into.length; at++) if (actual[at] === data[at]) into[at] = data[at];
    }
    if (nearest.equals(found)) return undefined;
    const at = nearest.findIndex((byte, index) => byte !== found[index]);
    return `byte ${at} of ${size} is ${found[at]}, which no write allows (${nearest[at]} would do); ${this.describe(at)}`;
  }

  /** Each of these bytes has been there at some time, if only as a hole. */
  hasHeld(offset: number, found: Buffer): boolean {
    const writes = [{ offset: 0, data: this.initial }, ...this.allEvents.filter((event) => event.kind === 'write')];
    const isHeld = Uint8Array.from(found, (byte) => Number(byte === 0));
    for (const { offset: from, data } of writes) {
      const [start, end] = [Math.max(from, offset), Math.min(from + data.length, offset + found.length)];
      if (start >= end) continue;
      if (data.compare(found, start - offset, end - offset, start - from, end - from) === 0)
        isHeld.fill(1, start - offset, end - offset);
      else for (let at = start; at < end; at++) if (data[at - from] === found[at - offset]) isHeld[at - offset] = 1;
    }
    return !isHeld.includes(0);
  }

  /** Some crash, at any time, could have left it so. */
  mayHaveBeen(size: number, found: Buffer): boolean {
    const past = this.asOf(0);
    const moments = new Set([0, ...this.allEvents.map(({ possibleFrom }) => possibleFrom)]);
    return [...moments].reverse().some((arus) => past.objection(arus, size, found) === undefined);
  }

  private describe(at: number): string {
    const near = this.events.flatMap((event) => {
      if (event.kind !== 'write') return JSON.stringify(event);
      const { offset, data, ...rest } = event;
      return at >= offset && at < offset + data.length ? JSON.stringify({ ...rest, offset, bytes: data.length }) : [];
    });
    return `events: ${near.join(' ') || 'none'}`;
  }

  private record(edit: Edit, timing: Timing): void {
    this.events.push({ ...edit, ...timing, appended: edit.kind === 'write' && edit.offset >= this.live.size });
    this.allEvents.push(this.events.at(-1));
    this.live.apply(edit);
    for (const watcher of this.watchers) watcher();
  }
}
