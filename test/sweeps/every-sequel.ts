// Every sequel: in each lasting trouble, takes any one or two steps that give nothing up.
// A file that some mount could give before must be had from some mount afterwards, and advice must still heal the pool.
import { DozeError } from '../../layout/base/errors.js';
import { Administrator } from './administrator.js';
import { demand, type Case, type Group, type Log } from './case.js';
import { healAndProve } from './ending.js';
import { contentsOf } from './ledger.js';
import { orFault, type Machine } from './machine.js';
import { imageOf, ledgerOf, machineWith, type Image } from './shapes.js';
import { stepsWith, type Step } from './steps.js';
import { troubles, type Trouble } from './troubles.js';

/** A run that is not thorough takes one in so many pairs of steps. */
const stride = 97;

/** The files that a read-only mount gives whole, after a power cut now. */
async function givenWithout(paths: readonly string[], machine: Machine, files: ReadonlyMap<string, Buffer>) {
  const copy = machine.copy();
  for (const path of paths) copy.unplugged.add(path);
  const given: string[] = [];
  if (await orFault(copy.mount(['degraded', 'ro']))) return given;
  for (const [path, truth] of files) {
    const found = await orFault(contentsOf(copy, path));
    if (!found || found instanceof DozeError) continue;
    demand(found.equals(truth), 'true-bytes', `${path} reads as wrong bytes`);
    given.push(path);
  }
  return given;
}

async function recoverable({ hasFallback }: Trouble, machine: Machine, files: ReadonlyMap<string, Buffer>) {
  const pathsOf = (wanted: string) => machine.status.disks.flatMap(({ role, path }) => (role === wanted ? path : []));
  const head = pathsOf('head').length > 0 ? pathsOf('head') : pathsOf('landing');
  return new Set([
    ...(await givenWithout([], machine, files)),
    ...(hasFallback ? await givenWithout(head, machine, files) : []),
    // Parity would stand in for the head, faults and all.
    ...(hasFallback ? await givenWithout([...head, ...pathsOf('parity')], machine, files) : []),
  ]);
}

async function staged(trouble: Trouble, image: Image, log: Log): Promise<Administrator> {
  const administrator = new Administrator(machineWith(image, log), ledgerOf(image), image.shape);
  await trouble.stage(administrator, image);
  return administrator;
}

async function takeSteps(trouble: Trouble, image: Image, owed: Set<string>, steps: Step[], log: Log): Promise<void> {
  const administrator = await staged(trouble, image, log);
  const { machine, ledger } = administrator;
  for (const step of steps) await step(administrator);
  await machine.awaitJobs();
  trouble.relent?.(administrator);
  demand(!ledger.hasAcceptedLoss, 'keeps-time', 'the pool mounts only with accept_loss');
  const left = await recoverable(trouble, machine, image.files);
  const lost = [...owed].filter((path) => !left.has(path));
  demand(lost.length === 0, 'keeps-data', `no mount gives these any more: ${lost.join(' ')}`);
  await (trouble.losesNames ? administrator.heal() : healAndProve(administrator));
}

async function casesOf(group: string, trouble: Trouble, image: Image): Promise<Case[]> {
  const { machine } = await staged(trouble, image, () => {});
  const owed = await recoverable(trouble, machine, image.files);
  demand(trouble.losesNames || owed.size === image.files.size, 'keeps-data', 'the trouble itself has cost a file');
  const steps = Object.entries(stepsWith([...machine.disks.keys()])).filter(([name]) => !trouble.skips?.test(name));
  const pairs = steps.flatMap((first) => steps.map((second) => [first, second]));
  return [...steps.map((step) => [step]), ...pairs].map((sequel, nth) => ({
    name: `${group}/${sequel[0][0]}/${sequel[1]?.[0] ?? 'end'}`,
    isExtra: sequel.length > 1 && nth % stride !== 0,
    run: (log) =>
      takeSteps(
        trouble,
        image,
        owed,
        sequel.map(([, step]) => step),
        log,
      ),
  }));
}

export const everySequel: Group[] = Object.entries(troubles).flatMap(([title, trouble]) =>
  trouble.images.map((shape) => {
    const name = `sequel/${title}/${shape}`;
    return { name, cases: async () => casesOf(name, trouble, await imageOf(shape)) };
  }),
);
