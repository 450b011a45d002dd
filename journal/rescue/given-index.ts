// The index, if the disks that a rescue is given can open the pool. It brings parity with it.
import { asFault } from '../../layout/base/errors.js';
import type { Host } from '../../layout/base/host.js';
import type { Range } from '../../layout/base/spans.js';
import type { Disk } from '../../layout/disk/disk.js';
import type { Cipher } from '../../layout/format/cipher.js';
import { attempt } from '../api/attempt.js';
import type { Id } from '../api/keys.js';
import { needsLostDisk } from '../data/lost-data.js';
import type { FileRun } from '../format/catalogue.js';
import { runsFrom } from '../index/file-runs.js';
import type { Journal } from '../journal.js';
import { openJournal } from '../open.js';
import { rescueOptions } from './loose-disks.js';

export class GivenIndex {
  /** Of its checkpoint. */
  readonly generation: number;

  private constructor(readonly journal: Journal) {
    const { chain, spare, anchors } = journal.engine;
    this.generation = (chain.debts.has('spare') ? spare.note : undefined)?.generation ?? anchors.inForce.generation;
  }

  /** Closing its journal closes the disks. */
  static async open(disks: Disk[], key: Cipher | undefined, host: Host): Promise<GivenIndex | undefined> {
    const options = { ...rescueOptions(disks), key };
    const journal = await openJournal(disks, options, host).catch((error: unknown) => void asFault(error));
    return journal && new GivenIndex(journal);
  }

  /** It has every change that its disks know of. */
  get isLatest(): boolean {
    const { chain, lifecycle } = this.journal.engine;
    return !chain.debts.has('spare') && !chain.debts.has('old disk') && !lifecycle.damage;
  }

  /** Of file data that can be read. */
  get dataBytes(): number {
    return this.journal.engine.chain.links.reduce((sum, it) => sum + (it.isLost ? 0 : it.areas.dataBytes), 0);
  }

  /** In order. */
  async runsOf(list: Id): Promise<FileRun[]> {
    const all: FileRun[] = [];
    for (let from: number | undefined = 0; from !== undefined;) {
      const at: number = from;
      const { runs, next } = await attempt(() => runsFrom(this.journal.engine.index, list, at));
      all.push(...runs);
      from = next;
    }
    return all;
  }

  /** The parts of a list that lie on disks that are not there, in order. */
  async lostIn(list: Id): Promise<Range[]> {
    const lost: Range[] = [];
    for (const { start, end, extent } of await this.runsOf(list)) {
      if (extent && !needsLostDisk(this.journal.engine.chain, extent)) continue;
      lost.push({ start: lost.at(-1)?.end === start ? lost.pop()!.start : start, end });
    }
    return lost;
  }
}
