// Every place: spoils each region that a mount, a read, a scrub or a rebuild reads, in a pool that is whole or lacks a disk.
import { labelRegionBytes } from '../../layout/format/geometry.js';
import type { Spoiling } from '../support/simulated-disk.js';
import { KiB } from '../support/simulated-pool.js';
import { Administrator } from './administrator.js';
import type { Case, Group, Log } from './case.js';
import { healAndProve } from './ending.js';
import type { Place } from './layout.js';
import { excuseLoggedUnder, excuseStripedHead } from './limits.js';
import type { Call } from './machine.js';
import { lostFrom } from './oracle.js';
import { regionsRead, type Region } from './regions.js';
import { imageOf, ledgerOf, machineWith, marginOf, type Image } from './shapes.js';

type Role = keyof Image['roles'];

/** What is wrong before anything is spoilt. It befalls the first disk of that role. */
const states = {
  whole: {},
  'no-head': { dead: 'head' },
  'no-body': { dead: 'body' },
  'no-parity': { dead: 'parity' },
  'no-head-or-body': { dead: 'head', alsoDead: 'body' },
  'protected-head': { unwritable: 'head' },
  'protected-stand-in': { dead: 'body', unwritable: 'parity' },
} satisfies Record<string, Partial<Record<'dead' | 'alsoDead' | 'unwritable', Role>>>;
type State = keyof typeof states;

const sizes = { sector: 512, patch: 128 * KiB };
const spoilings: Spoiling[] = ['rot', 'unreadable', 'stuck'];
/** What meets the fault first, after the mount. A whole pool's rebuild is the replacement of the spoilt disk. */
const firstSteps = ['read', 'scrub', 'rebuild', 'new-parity'] as const;
const stepsFor = ({ shape }: Image, state: State) => firstSteps.slice(0, shape.parity && state === 'whole' ? 4 : 3);
/** Neighbours differ both in the spoiling and in the first step. */
const wayStride = 5;

/** The two copies of a node lie far enough apart for a patch only on the large disks. */
const plan: [image: string, size: keyof typeof sizes, states: State[]][] = [
  ['single', 'sector', ['whole']],
  ['single-crashed', 'sector', ['whole']],
  ['chain', 'sector', ['whole', 'no-head', 'no-body', 'protected-head']],
  ['meta', 'sector', ['no-head']],
  ['stripe', 'sector', ['whole', 'no-head', 'no-body']],
  ['mirror', 'sector', ['whole', 'no-head']],
  ['mirrored-chain', 'sector', ['no-body']],
  ['parity', 'sector', ['whole', 'no-head', 'no-body', 'no-parity', 'protected-stand-in']],
  ['parity-crashed', 'sector', ['no-head']],
  ['parity-meta', 'sector', ['no-head']],
  ['two-parities', 'sector', ['whole', 'no-head', 'no-body', 'no-parity', 'no-head-or-body']],
  ['two-parities-crashed', 'sector', ['no-head']],
  ['chain-history', 'sector', ['whole', 'no-head', 'no-body']],
  ['parity-history', 'sector', ['whole', 'no-body']],
  ['lone-landing', 'sector', ['whole', 'no-head', 'no-body', 'protected-head']],
  ['lone-landing-crashed', 'sector', ['whole']],
  ['parity-landing', 'sector', ['whole', 'no-head', 'no-body']],
  ['encrypted-chain', 'sector', ['whole', 'no-head']],
  ['encrypted-parity-crashed', 'sector', ['whole', 'no-head']],
  ['large-single-crashed', 'patch', ['whole']],
  ['large-chain', 'patch', ['whole', 'no-head', 'no-body']],
  ['large-mirror', 'patch', ['whole', 'no-head']],
  ['large-parity', 'patch', ['whole', 'no-head', 'no-body']],
  ['large-parity-crashed', 'patch', ['no-head']],
  ['large-two-parities', 'patch', ['no-head']],
  ['large-two-parities-crashed', 'patch', ['no-head']],
];

function begin(image: Image, state: State, log: Log): Administrator {
  const machine = machineWith(image, log);
  const { dead, alsoDead, unwritable }: Partial<Record<string, Role>> = states[state];
  for (const role of [dead, alsoDead]) if (role) machine.kill(image.roles[role][0]);
  if (unwritable) machine.disks.get(image.roles[unwritable][0]).unwritable = true;
  return new Administrator(machine, ledgerOf(image), image.shape);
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
  if (first === 'rebuild' && machine.dead.size === 0)
    await administrator.command({ command: 'replace', old: spoilt, path: administrator.blankFor(spoilt) });
  const [parity] = image.roles.parity;
  if (first === 'new-parity' && machine.dead.size === 0)
    await administrator.command({ command: 'replace', old: parity, path: administrator.blankFor(parity) });
  await healAndProve(administrator);
}

async function regionsOf(image: Image, state: State): Promise<Region[]> {
  const reads: Call[] = [];
  for (const first of stepsFor(image, state)) {
    const administrator = begin(image, state, () => {});
    administrator.machine.onCall = (call) => void (call.kind === 'read' && reads.push(call));
    // What fails here fails in every case too, and is reported there.
    await meetFault(administrator, image, first, image.roles.head[0]).catch(() => {});
  }
  return regionsRead(reads, image.disks, image.layout);
}

function spoil(administrator: Administrator, image: Image, place: Place, bytes: number, how: Spoiling): void {
  const { machine, ledger } = administrator;
  const { path, offset } = place;
  const disk = machine.disks.get(path);
  machine.log(`${how}: ${bytes} bytes of ${path} at ${offset}`);
  disk.spoil(offset, bytes, how);
  if (bytes < sizes.patch) return;
  const holdsOnlyLog = marginOf(image.shape) <= Number(machine.dead.has(image.roles.head[0]));
  if (holdsOnlyLog) excuseLoggedUnder(ledger, image, place, bytes, how === 'rot');
  const isOnLabelRegion = offset < labelRegionBytes || offset + bytes > disk.sizeBytes - labelRegionBytes;
  if (how === 'rot' && isOnLabelRegion) administrator.overwritten.add(path);
}

/** A run that is not thorough spoils the first and last region of each kind on each disk, each in one of the ways. */
async function casesOf(group: string, image: Image, state: State, bytes: number): Promise<Case[]> {
  const regions = await regionsOf(image, state);
  const usual = regions.filter(({ nth, isLast }) => nth === 0 || isLast);
  const ways = stepsFor(image, state).flatMap((first) => spoilings.map((how) => ({ first, how })));
  // So that like regions meet other ways in other groups.
  const shift = Buffer.from(group).reduce((sum, byte) => sum + byte);
  return regions.flatMap((region) =>
    ways.map(({ how, first }, way) => ({
      name: `${group}/${region.path}/${region.kind}-${region.nth}/${how}/${first}`,
      isExtra: !usual.includes(region) || (shift + usual.indexOf(region) * wayStride) % ways.length !== way,
      async run(log) {
        const administrator = begin(image, state, log);
        spoil(administrator, image, region, bytes, how);
        await meetFault(administrator, image, first, region.path);
      },
    })),
  );
}

export const everyPlace: Group[] = plan.flatMap(([image, size, states]) =>
  states.map((state) => {
    const name = `place/${size}/${image}/${state}`;
    return { name, cases: async () => casesOf(name, await imageOf(image), state, sizes[size]) };
  }),
);
