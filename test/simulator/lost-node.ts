// Every copy of one index node is destroyed, and `accept_loss` must give a sound pool that says what it lost.
import { checkRepaired, contentsOf, destroy, nodesOf, powerCut, repairThroughCrashes } from '../support/lost-nodes.js';
import type { Random } from '../support/random.js';
import type { SimulatedPool } from '../support/simulated-pool.js';

/** Takes a healthy pool that has no open file, and runs its clock. Returns it mounted again, with `acceptLoss`. */
export async function survivesLostNode(pool: SimulatedPool, random: Random): Promise<SimulatedPool> {
  const { index, checkpointer } = pool.journal.engine;
  const before = await pool.run(async () => {
    await pool.files.syncAll();
    if (!index.tree.root) await checkpointer.request();
    return contentsOf(pool);
  });
  if (random.chance(0.5)) await pool.close();
  const stopped = powerCut(pool);
  const target = random.pick(await nodesOf(stopped));
  destroy(stopped, target, random);
  const repaired = await repairThroughCrashes(stopped, random, random.below(3));
  await repaired.run(() => checkRepaired(repaired, before, [target]));
  return repaired;
}
