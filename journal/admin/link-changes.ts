// Adds and removes links while the pool is in use. A link joins or leaves in one checkpoint, so a crash leaves the
// old pool or the new.
import { DozeError } from '../../layout/base/errors.js';
import type { Disk } from '../../layout/disk/disk.js';
import { labelLinks, planLinks } from '../../layout/pool/new-links.js';
import type { Progress } from '../api/pool-admin.js';
import type { Lifecycle } from '../base/lifecycle.js';
import type { Checkpointer } from '../commit/checkpointer.js';
import type { Usage } from '../space/usage.js';
import type { Evacuator } from './evacuator.js';
import { postOf, refuseAliases, release } from './members.js';

export class LinkChanges {
  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly checkpointer: Checkpointer,
    private readonly usage: Usage,
    private readonly evacuator: Evacuator,
  ) {}

  async add(disks: Disk[]): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const links = planLinks(chain, disks, { stripe: chain.head.geometry.columns });
    await refuseAliases(chain, disks);
    await labelLinks(links, chain);
    await this.checkpointer.run({ rearrange: () => chain.setLinks([...chain.links, ...links]) });
  }

  async remove(paths: string[], progress: Progress): Promise<void> {
    const { chain } = this.lifecycle;
    this.lifecycle.throwIfStopping();
    const leaving = [...new Set(paths.map((path) => postOf(chain, path).link))];
    const staying = chain.links.filter((link) => !leaving.includes(link));
    if (staying.length === 0) throw new DozeError('EINVAL', 'A pool needs at least one link; add a disk first');
    await this.evacuator.requireRoomWithout(leaving);
    chain.setLeaving(leaving);
    try {
      await this.evacuator.evacuate(leaving, staying, progress);
      await this.checkpointer.run({
        rearrange: () => {
          chain.setLinks(staying);
          for (const link of leaving) this.usage.forget(link);
        },
      });
    } finally {
      chain.setLeaving([]);
    }
    for (const member of leaving.flatMap((link) => link.members)) await release(chain, member);
  }
}
