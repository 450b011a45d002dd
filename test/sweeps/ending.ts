// How every case ends: the pool is healed, and then has to prove that "healthy" is true.
import { DozeError } from '../../layout/base/errors.js';
import type { Administrator } from './administrator.js';
import { Broken, demand } from './case.js';
import { unlink } from './commands.js';
import { learnLayout } from './layout.js';
import type { Ledger } from './ledger.js';
import { orFault, type Machine } from './machine.js';
import { lostFrom, weakSpotIn } from './oracle.js';
import { isRedundant } from './shapes.js';

/** On a copy: takes one more disk away, and reads all that `ledger` says is owed. */
export async function proveLossOf(path: string, machine: Machine, ledger: Ledger): Promise<void> {
  const copy = machine.copy();
  copy.kill(path);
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

/** A fault that nothing has touched cannot be known, so only a pool that has been scrubbed is held to its word. */
export async function healAndProve(administrator: Administrator, { isScrubbed = false } = {}): Promise<void> {
  const { machine, ledger, shape } = administrator;
  await administrator.heal();
  if (!isScrubbed) {
    await administrator.command({ command: 'scrub' });
    await administrator.heal();
  }
  await proveWritable(machine);

  const error = await orFault(machine.mount(['ro']));
  demand(!(error instanceof DozeError), 'true-health', `healthy, but the next mount fails: ${error}`);
  const { health, problems, disks, links, parity } = machine.status;
  demand(health === 'healthy', 'true-health', `healthy, but not at the next mount: ${problems.join('; ')}`);
  const sick = disks.find(({ path }) => machine.dead.has(path) || machine.disks.get(path).unwritable);
  demand(!sick, 'true-health', `healthy after a scrub, though ${sick?.path} is dead or unwritable`);
  const [unreadable] = await ledger.audit(machine);
  demand(!unreadable, 'true-health', `healthy after a scrub, though ${unreadable} gives EIO`);

  const dataDisks = disks.filter(({ role }) => role === 'head' || role === 'body');
  const dataLinks = links.filter(({ role }) => role === 'head' || role === 'body');
  const hasRedundancy = parity !== null || dataDisks.length === 2 * (shape.stripe ?? 1) * dataLinks.length;
  demand(
    hasRedundancy || !isRedundant(shape) || administrator.hasShrunkPool,
    'true-health',
    'healthy, but its redundancy has gone',
  );
  const { journal, files } = machine.pool;
  const layout = await machine.run(() => learnLayout(journal, files, ledger.contents));
  const weakSpot = weakSpotIn(layout, machine.living, hasRedundancy ? 2 : 1);
  demand(!weakSpot, 'true-health', `healthy after a scrub, though ${weakSpot}`);

  // Only the loss of the head shows whether the spare index, the map of parity and a partner's anchors are sound.
  if (!hasRedundancy && dataLinks.length === 1) return;
  for (const head of disks.filter(({ role }) => role === 'head').slice(0, hasRedundancy ? 2 : 1)) {
    const owed = ledger.copy();
    const left = machine.living;
    left.delete(head.path);
    owed.excuse(lostFrom(layout, left));
    await proveLossOf(head.path, machine, owed);
  }
}
