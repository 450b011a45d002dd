// Decides when space may be used again. Invariant 3: only when nothing refers to it.
// - The index: the area has no live bytes.
// - A read, a write, a move or an open record: nothing pins it (`Areas.pin`).
// - An anchor that a mount could choose, or a record after it: the area was dead when a checkpoint froze its state,
//   and both ends of the head have that checkpoint's anchor.
// A new reason to keep space belongs here.
import { assert } from '../../layout/base/errors.js';
import { Use, type Log } from '../../layout/pool/areas.js';
import type { Chain, Place } from '../../layout/pool/chain.js';
import type { Link } from '../../layout/pool/link.js';
import { Announcement } from '../base/announcement.js';
import type { Delta } from '../index/delta.js';
import type { LogTable } from './log-table.js';
import type { Usage } from './usage.js';

/** What a checkpoint will free once it is anchored. */
export interface Doomed {
  readonly segments: Place[];
  readonly logs: [Link, Log][];
}

export const isDeadLog = ({ areas }: Link, log: Log): boolean =>
  log.cursor > 0 && areas.live[log.area] === 0 && !areas.pinned(log.area);

export class Reuse {
  readonly freed = new Announcement();

  constructor(
    private readonly chain: Chain,
    private readonly usage: Usage,
    private readonly logs: LogTable,
  ) {}

  /** Call as a checkpoint freezes. It puts the usage of areas among that checkpoint's changes. */
  freeze(changes: Delta): Doomed {
    const { chain, logs } = this;
    const doomed = chain.links.flatMap((link) => {
      // Commits need somewhere to go while the checkpoint is written.
      const spared = logs.latest && logs.latest.cursor < link.geometry.logBytes / 2 ? logs.latest : undefined;
      return link.areas.logs
        .filter((log) => isDeadLog(link, log) && log !== spared)
        .map((log): [Link, Log] => [link, log]);
    });
    for (const [link, log] of doomed) logs.beginReset(link, log);
    this.usage.save(changes);
    return { segments: this.deadSegments(Use.data), logs: doomed };
  }

  /** Call once it is anchored. Only checkpoints change index segments, so those that are dead now go too. */
  release({ segments, logs }: Doomed): void {
    for (const { link, area } of [...segments, ...this.deadSegments(Use.index)]) link.areas.release(area);
    for (const [link, log] of logs) {
      assert(link.areas.live[log.area] === 0, 'only a dead log is reset');
      this.logs.endReset(log);
    }
    this.freed.make();
  }

  private deadSegments(use: Use): Place[] {
    return this.chain.links.flatMap((link) => link.areas.dead(use).map((area) => ({ link, area })));
  }
}
