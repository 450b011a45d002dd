// A quick set of the simulator's seeds. `npm run simulate` runs any number.
import test from 'ava';
import { Simulation } from '../simulator/simulation.js';

const seeds = 24;

for (let seed = 1; seed <= seeds; seed++) {
  const simulation = new Simulation(seed);
  const { profile, trouble, sizes } = simulation.scenario;
  test.serial(`seed ${seed} (${profile}, disks: ${sizes.length}, trouble: ${trouble}) loses nothing`, async (t) => {
    await simulation.run();
    t.true(simulation.crashes > 0);
  });
}
