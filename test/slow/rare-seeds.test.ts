// Runs of the simulator that reach a state which the quick set does not.
import test from 'ava';
import { rareStates } from '../simulator/rare-states.js';
import { seedsThatDraw } from '../simulator/seeds.js';
import { Simulation } from '../simulator/simulation.js';

/** A change to the engine may lead a seed past its state. The next ones that suit are then tried. */
const maxSeeds = 12;

for (const [state, { suits, firstSeed }] of Object.entries(rareStates)) {
  test.serial(state, async (t) => {
    const seeds = seedsThatDraw(suits, firstSeed);
    let seed = seeds.next().value;
    for (let tries = 1; tries < maxSeeds && !(await Simulation.scout(seed)).has(state); tries++)
      seed = seeds.next().value;
    const simulation = new Simulation(seed);
    await simulation.run();
    t.true(simulation.reached.has(state), 'npm run simulate names the seeds that reach it; make one its firstSeed');
  });
}
