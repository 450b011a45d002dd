// A quick set of the simulator's seeds, one for each kind of draw. `npm run simulate` runs any number.
import test from 'ava';
import type { Scenario } from '../simulator/scenario.js';
import { seedsThatDraw } from '../simulator/seeds.js';
import { Simulation } from '../simulator/simulation.js';

const isShort = ({ profile, mounts }: Scenario) => profile === 'short' && mounts < 3;
const hasParity = ({ helpers }: Scenario) => helpers.parity !== undefined;

const draws: Record<string, (it: Scenario) => boolean> = {
  'one disk': (it) => isShort(it) && it.sizes.length === 1 && !hasParity(it),
  'a chain and its administrator': (it) => isShort(it) && it.sizes.length === 3 && it.administers,
  'a stripe': (it) => isShort(it) && it.format.stripe > 1,
  'a meta device': (it) => isShort(it) && it.helpers.meta !== undefined,
  'a flash cache': (it) => isShort(it) && it.hasFlash,
  parity: (it) => isShort(it) && hasParity(it) && !it.helpers.secondParity && it.sizes.length > 1,
  'two parity disks': (it) => isShort(it) && it.helpers.secondParity > 0 && it.sizes.length > 1,
  'a failing disk under parity': (it) =>
    isShort(it) && hasParity(it) && !it.helpers.secondParity && it.trouble === 'member',
  'two failing disks under two parities': (it) => isShort(it) && it.helpers.secondParity > 0 && it.trouble === 'member',
  'a failing half of a mirror': (it) => isShort(it) && it.format.mirror && it.trouble === 'member',
  'failing writes': (it) => isShort(it) && it.trouble === 'writes',
  'failing reads': (it) => isShort(it) && it.trouble === 'reads',
};
for (const profile of ['mixed', 'names', 'bulk', 'full', 'crowded', 'indexed'])
  draws[`the profile ${profile}`] = (it) => it.profile === profile && it.mounts === 1;

const taken = new Set<number>();
for (const [what, isWanted] of Object.entries(draws)) {
  const seeds = seedsThatDraw(isWanted);
  let seed: number;
  do seed = seeds.next().value;
  while (taken.has(seed));
  taken.add(seed);
  test.serial(`seed ${seed}, with ${what}, loses nothing`, async (t) => {
    const simulation = new Simulation(seed);
    await simulation.run();
    t.true(simulation.crashes > 0);
  });
}
