// How every case ends: the pool is healed, and then has to prove that "healthy" is true.
import { blockBytes } from '../../layout/disk/disk.js';
import type { Administrator } from './administrator.js';
import { Broken, demand } from './case.js';
import { unlink } from './commands.js';
import { learnLayout, type Layout, type Place } from './layout.js';
import type { Ledger } from './ledger.js';
import { excuseStripedHead, excuseSumsBesideGivenUp, useLimit } from './limits.js';
import { holdsData, orFault, type Machine } from './machine.js';
import { lostFrom, weakSpotIn } from './oracle.js';
import { marginOf } from './shapes.js';

const maxScrubs = 3;

/** On a copy: takes more disks away, and reads all that `ledger` says is owed. */
export async function proveLossOf(paths: string[], machine: Machine, ledger: Ledger): Promise<void> {
  const copy = machine.copy();
  const path = paths.join(' and ');
  for (const it of paths) copy.kill(it);
  const error = await orFault(copy.mount(['degraded', 'ro']));
  demand(!error, 'keeps-data', `without ${path}, the pool does not mount: ${error}`);
  await ledger.audit(copy).catch((cause) => {
    throw cause instanceof Broken ? new Broken(cause.promised, `without ${path}, ${cause.message}`) : cause;
  });
}

async function proveWritable(machine: Machine): Promise<void> {
  const writing = machine.put('written-last', Buffer.from('x')).then(() => unlink(machine, 'written-last'));
  const error = await orFault(writing.then(() => machine.unmount()));
  demand(!error, 'true-health', `healthy, but a write or the unmount fails: ${error}`);
}

async function proveNextMount({ machine, ledger }: Administrator): Promise<void> {
  const error = await orFault(machine.mount(['ro']));
  demand(!error, 'true-health', `healthy, but the next mount fails: ${error}`);
  const { health, problems, problemDetails } = machine.status;
  // The last write may have landed on a stuck place, which this mount cannot mend.
  const hasStuck = [...machine.living.values()].some(({ stuckBlocks }) => stuckBlocks.size > 0);
  const isBuried = hasStuck && problemDetails.map(({ code }) => code).join() === 'scrub-needed';
  if (isBuried) useLimit('buried');
  demand(health === 'healthy' || isBuried, 'true-health', `healthy, but not at the next mount: ${problems.join('; ')}`);
  const [unreadable] = await ledger.audit(machine);
  demand(!unreadable, 'true-health', `healthy after a scrub, though ${unreadable} gives EIO`);
}

/** Returns how many of them may be lost. */
function proveDisks({ machine, shape, hasShrunkPool }: Administrator): number {
  const { disks, links, margin: claimed } = machine.status;
  const sick = disks.find(({ path }) => machine.dead.has(path) || machine.disks.get(path).unwritable);
  demand(!sick, 'true-health', `healthy after a scrub, though ${sick?.path} is dead or unwritable`);
  const mirroredDisks = 2 * (shape.stripe ?? 1) * links.filter(holdsData).length;
  const parities = disks.filter(({ role }) => role === 'parity').length;
  const ssds = disks.filter(({ role }) => role === 'landing').length || Infinity;
  const margin = Math.min(ssds - 1, parities || Number(disks.filter(holdsData).length === mirroredDisks));
  demand(margin >= marginOf(shape) || hasShrunkPool, 'true-health', 'healthy, but its redundancy has gone');
  demand(claimed === margin, 'true-health', `healthy, with a margin of ${margin} that it calls ${claimed}`);
  return margin;
}

/** Only this shows whether the spare index, the map of parity and a partner's anchors are sound. */
async function proveLossOfHead({ machine, ledger, shape }: Administrator, layout: Layout, margin: number) {
  const { disks, links } = machine.status;
  const hasRedundancy = margin > 0;
  if (!hasRedundancy && links.filter(({ role }) => role !== 'parity' && role !== 'meta').length === 1) return;
  const head = disks.filter(({ role }) => role === 'head' || role === 'landing').map(({ path }) => path);
  for (const path of hasRedundancy ? head : head.slice(0, 1)) {
    const [owed, left] = [ledger.copy(), machine.living];
    left.delete(path);
    owed.excuse(lostFrom(layout, left));
    if (shape.stripe) excuseStripedHead(owed, layout, left, head);
    await proveLossOf([path], machine, owed);
    // Each parity disk by itself, and both together.
    const others = disks.filter(({ role }) => role === 'parity' || role === 'body').slice(-3);
    for (const other of margin > 1 ? others : []) await proveLossOf([path, other.path], machine, owed);
  }
}

/** Whether the block is unreadable, and has been given other bytes since the last scrub began. */
function isNewlyBuried({ machine, lastScrubbed }: Administrator, { path, offset }: Place): boolean {
  const [now, start] = [machine.disks.get(path), offset - (offset % blockBytes)];
  return now.isUnreadable(start) && !lastScrubbed.get(path)?.peek(start).equals(now.peek(start));
}

/** A fault that nothing has touched cannot be known, so a pool is held to its word only just after a scrub. */
async function healUntilScrubbed(administrator: Administrator): Promise<void> {
  await administrator.heal();
  for (let scrubs = 0; !administrator.isJustScrubbed; scrubs++) {
    demand(scrubs < maxScrubs, 'no-dead-end', 'each scrub finds more to do');
    await administrator.command({ command: 'scrub' });
    await administrator.heal();
  }
}

export async function healAndProve(administrator: Administrator): Promise<void> {
  const { machine, ledger } = administrator;
  for (let scrubs = 1; ; scrubs++) {
    await healUntilScrubbed(administrator);
    const margin = proveDisks(administrator);
    const { journal, files } = machine.pool;
    const layout = await machine.run(() => learnLayout(journal, files, ledger.contents));
    excuseSumsBesideGivenUp(layout, machine.living);
    const weakSpot = weakSpotIn(layout, machine.living, 1 + margin);
    if (!weakSpot) {
      // Before any write, which would renew what the scrub had overlooked.
      await proveLossOfHead(administrator, layout, margin);
      await proveWritable(machine);
      return proveNextMount(administrator);
    }
    const isUnknown = scrubs < maxScrubs && weakSpot.places.some((place) => isNewlyBuried(administrator, place));
    demand(isUnknown, 'true-health', `healthy after a scrub, though ${weakSpot.text}`);
    useLimit('buried');
    await administrator.command({ command: 'scrub' });
  }
}
