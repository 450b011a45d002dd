// What the disks have really done, as the simulator knows it without asking the pool. Each mount has its own record.
import type { Host } from '../../layout/base/host.js';
import { deadlineMs } from '../../layout/disk/watched-disk.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';

/** Time for a disk to work off its queue after a hang, and for the calls that were answered just before one. */
const hangSlackMs = 5000;

export interface Fault {
  readonly disk: SimulatedDisk;
  /** A `timeout` fails reads and writes alike, for as long as it lasts. */
  readonly kind: 'read' | 'write' | 'timeout';
  /** Of a read or a write. */
  readonly offset?: number;
  readonly fromMs: number;
  readonly toMs: number;
}

const records = new WeakMap<Host, FaultRecord>();

export const recordOf = ({ host }: { host: Host }): FaultRecord => records.get(host) ?? new FaultRecord(host);

export class FaultRecord {
  /** The disks that have failed a call, been spoilt or been away, in this mount or one that led to it. */
  readonly suspects: Set<string>;
  /** A command has set about changing the pool's disks. */
  wasReshaped: boolean;
  disksMade: number;
  private readonly faults: Fault[] = [];

  constructor(
    private readonly host: Host,
    earlier?: FaultRecord,
  ) {
    this.suspects = new Set(earlier?.suspects);
    this.wasReshaped = earlier?.wasReshaped ?? false;
    this.disksMade = earlier?.disksMade ?? 0;
    records.set(host, this);
  }

  /** Nothing but crashes has happened to the pool since it was made. */
  get isUndisturbed(): boolean {
    return this.suspects.size === 0 && !this.wasReshaped;
  }

  /** The faults of this mount within a span of time. */
  between(fromMs: number, toMs = this.host.clock.now()): Fault[] {
    return this.faults.filter((fault) => fault.toMs >= fromMs && fault.fromMs <= toMs);
  }

  watch(disk: SimulatedDisk): SimulatedDisk {
    const { clock } = this.host;
    const note = (fault: Omit<Fault, 'disk'>): void => {
      this.faults.push({ disk, ...fault });
      this.suspects.add(disk.path);
    };
    for (const call of ['read', 'write', 'flush'] as const) {
      const original = disk[call].bind(disk);
      const failed = (offset?: number) =>
        note({ kind: call === 'read' ? 'read' : 'write', offset, fromMs: clock.now(), toMs: clock.now() });
      disk[call] = (offset?: number, data?: Buffer) => {
        const done = original(offset, data);
        done.catch(() => failed(offset));
        return done;
      };
    }
    const hang = disk.hang.bind(disk);
    let [sinceMs, untilMs] = [-Infinity, -Infinity];
    disk.hang = (ms) => {
      if (clock.now() > untilMs) sinceMs = clock.now();
      untilMs = Math.max(untilMs, clock.now() + ms + hangSlackMs);
      const fromMs = sinceMs + deadlineMs - hangSlackMs;
      if (fromMs < untilMs) note({ kind: 'timeout', fromMs, toMs: untilMs });
      hang(ms);
    };
    return disk;
  }
}
