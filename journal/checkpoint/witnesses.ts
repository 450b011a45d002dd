// Makes it known that a disk has dropped out, before anything more is acknowledged.
// Only the head's disks and the parity disk hear of each write. If one has dropped out, a mount with it and without the
// rest would go back in time, unless the other disks' stamps know better. That is worth waking them for.
import { allDone } from '../../layout/disk/drive.js';
import type { Lifecycle } from '../../layout/pool/lifecycle.js';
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

    const needsStamps = chain.links.some(
      (link) =>
        (link === chain.head || link.number === chain.anchoredHead || link.role === 'parity') &&
        link.columns.some(({ isLost, members }) => isLost || members.some(({ state }) => state === 'failed')),
    );
    if (lifecycle.stopping) return void (this.areOwedStamps ||= needsStamps);
    const telling = this.checkpointer.request().then(() => (needsStamps ? chain.stampAll() : undefined));
    const told = (this.told = lifecycle.track(allDone([this.told ?? telling, telling])));
    const forget = (): void => void (this.told === told && (this.told = undefined));
    told.then(forget, forget);
  }

  /** Call after the last checkpoint, for a disk that has dropped out during the unmount. */
  async tellLast(): Promise<void> {
    if (this.areOwedStamps) await this.lifecycle.chain.stampAll();
  }
}
