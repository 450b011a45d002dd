// Every moment: interrupts each long job at each of its I/Os, by a crash, an unmount, a cancel or the death of a disk.
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import type { ProblemCode } from '../../layout/base/problem.js';
import { bytesOf } from '../support/driven-pool.js';
import { Administrator } from './administrator.js';
import { demand, type Case, type Group, type Log } from './case.js';
import { outcomeOf } from './commands.js';
import { healAndProve, proveLossOf } from './ending.js';
import { jobs, type Job } from './jobs.js';
import { orFault, type Call } from './machine.js';
import { lostFrom, writtenTo } from './oracle.js';
import {
  dataBytesOf,
  imageOf,
  isRedundant,
  ledgerOf,
  machineWith,
  marginOf,
  metaBytes,
  parityBytesOf,
  type Image,
} from './shapes.js';

/** A run that is not thorough takes one in so many moments. A job heeds an unmount or a cancel only between its steps. */
const strides = { crash: 13, unmount: 17, cancel: 47, death: 8 };
const innocentEvents = ['crash', 'unmount', 'cancel'] as const;
const blame: ProblemCode[] = ['disk-failed', 'disk-silent', 'disk-unwritable', 'disk-flawed', 'pool-failed'];
const missedFile = 'missed';

async function prepare(job: Job, image: Image, log: Log): Promise<Administrator> {
  const machine = machineWith(image, log);
  const administrator = new Administrator(machine, ledgerOf(image), image.shape);
  for (const path of job.lacks ?? []) machine.kill(path);
  if (job.behind) machine.unplugged.add(job.behind);
  if (job.unwritable) machine.disks.get(job.unwritable).unwritable = true;
  if (job.stuckIn) {
    const [{ path, offset }] = image.layout.chunks.get(job.stuckIn)[1].data[0].sources[0].places;
    machine.disks.get(path).spoil(offset, 1, 'stuck');
  }
  await administrator.mount();
  if (job.behind) {
    const data = bytesOf(1, 20_000);
    await machine.put(missedFile, data);
    administrator.ledger.add(missedFile, data);
    machine.unplugged.delete(job.behind);
  }
  const bytesOfRole = {
    data: dataBytesOf(image.shape),
    parity: parityBytesOf(image.shape),
    meta: metaBytes,
    landing: dataBytesOf(image.shape),
  };
  for (const [nth, role] of (job.takes ?? []).entries()) machine.blank(bytesOfRole[role], ['new', 'new2'][nth]);
  administrator.hasShrunkPool = job.request.command === 'detach';
  return administrator;
}

/** Runs the job until its I/O number `moment`, calls `atMoment` just before that takes effect, and lets go. */
async function runUntil({ machine }: Administrator, job: Job, moment: number, atMoment = () => {}) {
  let calls = 0;
  const reached = new Promise<void>((resolve) => {
    machine.onCall = ({ path, kind, offset }) => {
      if (calls++ !== moment) return;
      machine.log(`at I/O ${moment}: ${kind} of ${path} at ${offset}`);
      atMoment();
      resolve();
    };
  });
  const ending = orFault(machine.begin(job.request)).then(outcomeOf);
  await machine.run(() => Promise.race([reached, ending]));
  demand(calls > moment, 'no-bug', 'the job is not deterministic: it ended before its moment');
  return { ending };
}

/** Takes the new disk out again, which leaves the pool as it was. */
async function abandon(administrator: Administrator, job: Job, before: PoolStatus): Promise<void> {
  const { machine } = administrator;
  const paths = () => machine.status.disks.map(({ path }) => path);
  if (!paths().includes('new') || !paths().includes(job.leaver)) return;
  const { failure } = await administrator.command({ command: 'detach', path: 'new' });
  demand(!failure, 'no-dead-end', `the replacement cannot be abandoned: ${failure}`);
  const facts = ({ health, margin, totalBytes, disks }: PoolStatus) =>
    [health, margin, totalBytes, disks.map(({ path }) => path).sort()].join();
  demand(
    facts(machine.status) === facts(before),
    'true-report',
    `it was ${facts(before)}, and is ${facts(machine.status)}`,
  );
  administrator.hasShrunkPool = false;
  machine.unplugged.delete('new');
}

async function interruptInnocently(job: Job, image: Image, event: string, moment: number, log: Log): Promise<void> {
  const administrator = await prepare(job, image, log);
  const { machine, ledger } = administrator;
  const before = machine.status;
  const { ending } = await runUntil(administrator, job, moment);
  if (event === 'crash') machine.cutPower();
  if (event === 'cancel') await machine.ask({ command: 'cancel' });
  if (event === 'unmount') {
    const error = await orFault(machine.unmount());
    demand(!error, 'blames-no-disk', `the unmount fails: ${error}`);
  }
  if (event !== 'crash') log(`  ${(await machine.run(() => ending)).failure ?? 'done'}`);

  // A pool that could lose any disk before still can. Which one is tried changes with the moment.
  if (isRedundant(image.shape) && before.health === 'healthy' && !job.stuckIn && !administrator.hasShrunkPool)
    await proveLossOf(
      [
        ...new Set(
          [0, 1 + (moment % 3)]
            .slice(0, marginOf(image.shape))
            .map((more) => before.disks[(moment + more) % before.disks.length].path),
        ),
      ],
      machine,
      ledger,
    );
  if (!machine.pool) await administrator.mount();
  demand(!ledger.hasAcceptedLoss, 'blames-no-disk', 'the pool mounts only with accept_loss');
  const { problemDetails, parity } = machine.status;
  const deserved = [job.unwritable && 'disk-unwritable', job.stuckIn && 'disk-flawed'];
  const blamed = problemDetails.find(({ code }) => blame.includes(code) && !deserved.includes(code));
  demand(!blamed, 'blames-no-disk', blamed?.message);
  if (!administrator.hasShrunkPool)
    demand(machine.status.margin >= before.margin, 'blames-no-disk', 'the margin has shrunk');
  if (before.parity?.state === 'complete')
    demand(parity?.state === 'complete', 'blames-no-disk', `parity is now ${parity?.state ?? 'gone'}`);

  if (event === 'cancel' && job.request.command === 'replace' && job.leaver && !job.unwritable && moment % 2 === 0)
    await abandon(administrator, job, before);
  await machine.awaitJobs();
  if (job.isDone && !job.isDone(machine.status)) {
    const { failure } = await administrator.command(job.request);
    demand(!failure, 'no-dead-end', `the command cannot be repeated: ${failure}`);
    demand(job.isDone(machine.status), 'true-report', 'the command was repeated with success, and is not done');
  }
  await healAndProve(administrator);
}

async function interruptByDeath(job: Job, image: Image, victim: string, moment: number, log: Log): Promise<void> {
  const administrator = await prepare(job, image, log);
  const { machine, ledger } = administrator;
  const { ending } = await runUntil(administrator, job, moment, () => machine.kill(victim));
  const { failure } = await machine.run(() => ending);
  log(`  ${failure ?? 'done'}`);

  demand(
    failure || victim !== job.victims.new || !machine.refusedWrites.has(victim),
    'true-report',
    'it reports success, though the new disk has failed a write',
  );

  const hasLeft = !failure && victim === job.leaver;
  const isSparable = marginOf(image.shape) > (job.lacks?.length ?? 0) + Number(job.behind !== undefined);
  // Until the job has succeeded, all that the new disk holds is elsewhere too.
  const isCostly =
    victim === job.victims.new
      ? !failure && !isRedundant(image.shape) && job.leaver && job.leaver !== 'meta'
      : !isSparable;
  if (isCostly && !hasLeft) {
    const before = new Map(image.disks.map((disk) => [disk.path, disk]));
    ledger.excuse(lostFrom(image.layout, new Map([...before].filter(([path]) => !machine.dead.has(path)))));
    // What the job had moved to the victim is lost with it.
    ledger.excuse(writtenTo(machine.disks.get(victim), before.get(victim)));
    if (job.behind) ledger.mayVanish(missedFile);
  }
  await healAndProve(administrator);
}

async function callsOf(job: Job, image: Image): Promise<Call[]> {
  const { machine } = await prepare(job, image, () => {});
  const calls: Call[] = [];
  machine.onCall = (call) => void calls.push(call);
  const { failure } = outcomeOf(await machine.ask(job.request));
  demand(!failure && (job.isDone?.(machine.status) ?? true), 'true-report', `the job fails by itself: ${failure}`);
  return calls;
}

async function casesOf(group: string, job: Job): Promise<Case[]> {
  const image = await imageOf(job.image);
  const calls = await callsOf(job, image);
  const innocent = innocentEvents.flatMap((event) =>
    calls.map((_, moment) => ({
      name: `${group}/${event}/${moment}`,
      isExtra: moment % strides[event] !== 0,
      run: (log) => interruptInnocently(job, image, event, moment, log),
    })),
  );
  // A death is the same at every moment from one of the victim's own calls to its next.
  const deaths = Object.entries(job.victims).flatMap(([role, victim]) =>
    [...calls.keys()]
      .filter((moment) => calls[moment].path === victim || moment === calls.length - 1)
      .map((moment, nth, all) => ({
        name: `${group}/${role}-dies/${moment}`,
        // The last moments are those in which a disk is let go.
        isExtra: (all.length - 2 - nth) % strides.death !== 0,
        run: (log) => interruptByDeath(job, image, victim, moment, log),
      })),
  );
  return [...innocent, ...deaths];
}

export const everyMoment: Group[] = Object.entries(jobs).map(([title, job]) => {
  const name = `moment/${title}`;
  return { name, cases: () => casesOf(name, job) };
});
