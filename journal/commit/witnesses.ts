// Makes it known that a disk has dropped out of a pool with parity, before anything more is acknowledged.
// Only the head and the parity disk hear of each write. If one has dropped out, a mount with it and without the other
// would go back in time, unless the other disks' stamps know better. That is worth waking them for.
import { allDone } from '../../layout/disk/drive.js';
import type { Lifecycle } from '../base/lifecycle.js';
import type { Checkpointer } from './checkpointer.js';

export class Witnesses {
  /** Undefined once every drop is known. It rejects if the pool fails first. */
  told: Promise<void> | undefined;
  private areOwedStamps = false;

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly checkpointer: Checkpointer,
  ) {}

  noteDrop(): void {
    const { lifecycle } = this;
    const { chain } = lifecycle;
    if (!chain.parityLink) return;
    const needsStamps = chain.links.some(
      (link) =>
        (link === chain.head || link.number === chain.anchoredHead || link.role === 'parity') &&
        link.columns.some(({ isLost }) => isLost),
    );
    if (lifecycle.stopping) return void (this.areOwedStamps ||= needsStamps);
    const telling = this.checkpointer.request().then(() => (needsStamps ? this.stampAll() : undefined));
    const told = (this.told = lifecycle.track(allDone([this.told ?? telling, telling])));
    const forget = (): void => void (this.told === told && (this.told = undefined));
    told.then(forget, forget);
  }

  /** Call after the last checkpoint, for a disk that has dropped out during the unmount. */
  async tellLast(): Promise<void> {
    if (this.areOwedStamps) await this.stampAll();
  }

  private stampAll(): Promise<void> {
    return allDone(this.lifecycle.chain.links.flatMap(({ columns }) => columns.map((it) => it.writeLabels())));
  }
}
