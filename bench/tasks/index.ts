// What client.ts can run. A task takes and returns plain JSON.
import { largeFilePhase, smallFilesPhase } from './aru.js';
import { makeTenants, readBesideSyncs } from './contention.js';
import { syncedWrites } from './flushes.js';
import { checkLedgers, writeUntilCut } from './power-cuts.js';
import { changeFiles, createFiles, lookUpFiles, streamBesideProbes } from './scale.js';

export const tasks = {
  changeFiles,
  checkLedgers,
  createFiles,
  writeUntilCut,
  largeFilePhase,
  lookUpFiles,
  makeTenants,
  readBesideSyncs,
  smallFilesPhase,
  streamBesideProbes,
  syncedWrites,
};

export type TaskName = keyof typeof tasks;
