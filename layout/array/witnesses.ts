// Makes it known that a disk has dropped out, before anything more is acknowledged.
// Only the head's disks and the parity disks hear of each write. If one has dropped out, a mount with it and without the
// rest would go back in time, unless the other disks' stamps know better. That is worth waking them for.
import { allDone, succeeds } from '../disk/drive.js';
import type { Member } from '../members/roster.js';
import { hasFailed } from '../members/state.js';
import type { Chain } from '../pool/chain.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import type { Link } from '../pool/link.js';

/** What it needs of the pool's tenant. */
interface Tenant {
  checkpoint(): Promise<void>;
}

export class Witnesses {
  /** Undefined once every drop is known. It rejects if the pool fails first. */
  told: Promise<void> | undefined;
  private tenant: Tenant | undefined;
  /** Of a drop during the mount or the unmount. */
  private untold: { needsStamps: boolean } | undefined;

  constructor(private readonly lifecycle: Lifecycle) {
    lifecycle.chain.dropped.listen(() => this.tell());
  }

  /** Call once the tenant can take checkpoints. */
  begin(tenant: Tenant): void {
    this.tenant = tenant;
    if (this.untold) this.tell();
  }

  /** Call after the last checkpoint. */
  async tellLast(): Promise<void> {
    if (this.untold?.needsStamps) await this.lifecycle.chain.stampAll();
  }

  private tell(): void {
    const { lifecycle, tenant } = this;
    const { chain } = lifecycle;
    const lacksDisk = ({ columns }: Link): boolean => columns.some((it) => it.isLost || it.members.some(hasFailed));
    const needsStamps = this.untold?.needsStamps || [...chain.heads, ...chain.parityLinks].some(lacksDisk);
    this.untold = { needsStamps };
    if (!tenant || lifecycle.stopping) return;
    this.untold = undefined;
    const telling = tenant.checkpoint().then(() => (needsStamps ? chain.stampAll() : undefined));
    const told = (this.told = lifecycle.track(allDone([this.told ?? telling, telling])));
    const forget = (): void => void (this.told === told && (this.told = undefined));
    told.then(forget, forget);
    chain.unawaited(lifecycle.track(chain.askLastHolders()));
  }
}

/** For a disk that has left with its label. Only the other disks' stamps can show that it is no longer the head. */
export async function tellOfUnerased(chain: Chain, { label }: Member): Promise<void> {
  if (label.link.serial === chain.head.serial) await succeeds(chain.stampAll());
}
