// Every workload, in the order of running.
import { paperWorkloads } from '../papers/index.js';
import { ageingWorkloads } from './ageing.js';
import { aruWorkloads } from './aru.js';
import { contention } from './contention.js';
import { filebenchWorkloads } from './filebench.js';
import { fioWorkloads } from './fio.js';
import { flushes } from './flushes.js';
import { fullShelf } from './full-shelf.js';
import { jobs } from './jobs.js';
import { landing } from './landing.js';
import { mailWorkloads } from './mail.js';
import { parity } from './parity.js';
import { powerCuts } from './power-cuts.js';
import { rescue } from './rescue.js';
import { scaleWorkloads } from './scale.js';
import { snapshotWorkloads } from './snapshots.js';
import { solving } from './solving.js';
import { spareWorkloads } from './spare.js';
import { copy, tree } from './tree.js';
import { upkeepWorkloads } from './upkeep.js';
import { virtualShelf } from './virtual-shelf.js';

export const defaultWorkloads = [
  flushes,
  ...filebenchWorkloads,
  ...fioWorkloads,
  contention,
  tree,
  copy,
  ...aruWorkloads,
];
export const workloads = [
  ...defaultWorkloads,
  ...scaleWorkloads,
  ...snapshotWorkloads,
  ...spareWorkloads,
  ...upkeepWorkloads,
  ...ageingWorkloads,
  parity,
  landing,
  rescue,
  solving,
  jobs,
  virtualShelf,
  fullShelf,
  powerCuts,
  ...mailWorkloads,
  ...paperWorkloads,
];
