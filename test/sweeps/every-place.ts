// Every place: spoils each region that a mount, a read, a scrub or a rebuild reads, in a pool that is whole or lacks a disk.
import type { Spoiling } from '../support/simulated-disk.js';
import { KiB } from '../support/simulated-pool.js';
import { Administrator } from './administrator.js';
import type { Case, Group, Log } from './case.js';
import { healAndProve } from './ending.js';
import { Ledger } from './ledger.js';
import { excuseLoggedUnder, excuseStripedHead } from './limits.js';
import type { Call } from './machine.js';
import { lostFrom } from './oracle.js';
import { regionsRead, type Region } from './regions.js';
import { imageOf, isRedundant, machineWith, type Image } from './shapes.js';

type State = 'whole' | 'no-head' | 'no-body' | 'no-parity';

const sizes = { sector: 512, patch: 128 * KiB };
const spoilings: Spoiling[] = ['rot', 'unreadable', 'stuck'];
/** What meets the fault first, after the mount. A whole pool's rebuild is the replacement of the spoilt disk. */
const firstSteps = ['read', 'scrub', 'rebuild'] as const;

/** The two copies of a node lie far enough apart for a patch only on the large disks. */
const plan: [image: string, size: keyof typeof sizes, states: State[]][] = [
  ['single', 'sector', ['whole']],
  ['single-crashed', 'sector', ['whole']],
  ['chain', 'sector', ['whole', 'no-head', 'no-body']],
  ['stripe', 'sector', ['whole', 'no-head', 'no-body']],
  ['mirror', 'sector', ['whole', 'no-head']],
  ['mirrored-chain', 'sector', ['no-body']],
  ['parity', 'sector', ['whole', 'no-head', 'no-body', 'no-parity']],
  ['parity-crashed', 'sector', ['no-head']],
  ['parity-meta', 'sector', ['no-head']],
  ['large-single-crashed', 'patch', ['whole']],
  ['large-chain', 'patch', ['whole', 'no-head', 'no-body']],
  ['large-mirror', 'patch', ['whole', 'no-head']],
  ['large-parity', 'patch', ['whole', 'no-head', 'no-body']],
  ['large-parity-crashed', 'patch', ['no-head']],
];

function begin(image: Image, state: State, log: Log): Administrator {
  const machine = machineWith(image, log);
  if (state !== 'whole') machine.kill(image.roles[state.slice('no-'.length)][0]);
  return new Administrator(machine, new Ledger(image.files), image.shape);
}

async function meetFault(
  administrator: Administrator,
  image: Image,
  first: (typeof firstSteps)[number],
  spoilt: string,
) {
  const { machine, ledger } = administrator;
  ledger.excuse(lostFrom(image.layout, machine.living));
  if (machine.dead.has(image.roles.head[0]) && image.shape.stripe)
    excuseStripedHead(ledger, image.layout, machine.living, image.roles.head);
  await administrator.mount();
  if (first === 'read') await ledger.auditWithList(machine);
  if (first === 'scrub') await administrator.command({ command: 'scrub' });
  // Replacing the parity disk belongs to the other sweeps.
  if (first === 'rebuild' && machine.dead.size === 0 && !image.roles.parity.includes(spoilt))
    await administrator.command({ command: 'replace', old: spoilt, path: administrator.blankFor(spoilt) });
  await healAndProve(administrator);
}

async function regionsOf(image: Image, state: State): Promise<Region[]> {
  const reads: Call[] = [];
  for (const first of firstSteps) {
    const administrator = begin(image, state, () => {});
    administrator.machine.onCall = (call) => void (call.kind === 'read' && reads.push(call));
    // What fails here fails in every case too, and is reported there.
    await meetFault(administrator, image, first, image.roles.head[0]).catch(() => {});
  }
  return regionsRead(reads, image.disks, image.layout);
}

async function casesOf(group: string, image: Image, state: State, bytes: number): Promise<Case[]> {
  return (await regionsOf(image, state)).flatMap(({ path, offset, kind, nth, isLast }, place) =>
    spoilings.flatMap((how, way) =>
      firstSteps.map((first, step) => ({
        name: `${group}/${path}/${kind}-${nth}/${how}/${first}`,
        isExtra: (place + way) % firstSteps.length !== step || !(nth === 0 || isLast),
        async run(log) {
          const administrator = begin(image, state, log);
          log(`${how}: ${bytes} bytes of ${path} at ${offset}`);
          administrator.machine.disks.get(path).spoil(offset, bytes, how);
          if (bytes === sizes.patch && (state === 'no-head' || !isRedundant(image.shape)))
            excuseLoggedUnder(administrator.ledger, image, { path, offset }, bytes, how === 'rot');
          await meetFault(administrator, image, first, path);
        },
      })),
    ),
  );
}

export const everyPlace: Group[] = plan.flatMap(([image, size, states]) =>
  states.map((state) => {
    const name = `place/${size}/${image}/${state}`;
    return { name, cases: async () => casesOf(name, await imageOf(image), state, sizes[size]) };
  }),
);
