// `dozefs clean`: does now all that the background would do some time.
import type { Job } from '../../layout/base/job.js';
import type { DiskJobs } from '../../layout/jobs/disk-jobs.js';
import type { Chain } from '../../layout/pool/chain.js';
import { Catalogues } from '../catalogue/catalogues.js';
import type { Checkpointer } from '../checkpoint/checkpointer.js';
import { lengthOf, type Extent } from '../format/extent.js';
import { Lander } from '../landing/lander.js';
import type { Cleaner } from '../policies/cleaner.js';
import type { Drainer } from '../policies/drainer.js';
import { Gatherer } from '../policies/gatherer.js';
import type { HeadRotation } from '../policies/head-rotation.js';
import type { Discarder } from '../upkeep/discarder.js';
import type { Settler } from '../upkeep/settler.js';

export class CleanJob {
  constructor(
    private readonly settler: Settler,
    private readonly lander: Lander,
    private readonly rotation: HeadRotation,
    private readonly gatherer: Gatherer,
    private readonly drainer: Drainer,
    private readonly cleaner: Cleaner,
    private readonly checkpointer: Checkpointer,
    private readonly catalogues: Catalogues,
    private readonly discarder: Discarder,
    private readonly disks: DiskJobs,
  ) {}

  async run({ links }: Chain, sort: boolean, job: Job): Promise<void> {
    await this.settler.commit();
    await this.lander.emptyNow(job);
    await this.gatherer.reuniteAll(sort, job);
    if (sort) await this.rotation.sortAll(job);
    const logged = links.flatMap(({ areas }) => areas.logs.map((log) => areas.live[log.area] - log.oDurBytes));
    const total = logged.reduce((sum, bytes) => sum + bytes, 0);
    let done = 0;
    const moved = (extent: Extent): void => job.report('draining', Math.min(total, (done += lengthOf(extent))), total);
    for (const link of links) await this.drainer.drainAll(link, { moved, signal: job.signal });
    job.report('draining', total, total);
    await this.cleaner.cleanAll(job);
    await this.rotation.follow(() => true);
    await this.catalogues.refreshAwake(job);
    await this.checkpointer.run({ pressed: true, spare: 'if whole' });
    await this.disks.clean(job);
    await this.discarder.discardAll();
  }
}
