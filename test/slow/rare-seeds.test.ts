// Seeds of the simulator that reach a state which the quick set does not.
import test from 'ava';
import { Simulation } from '../simulator/simulation.js';

const seeds = {
  'the spare has no room while every disk is awake': 100282,
  'a slow read holds a disk that is being removed': 100302,
  'parity stands in for the head of a crowded pool': 100314,
  'the spare needs room on a head that sleeps': 2200523,
};

for (const [state, seed] of Object.entries(seeds))
  test.serial(state, (t) => t.notThrowsAsync(new Simulation(seed).run()));
