// What client.ts can run. A task takes and returns plain JSON.
import { emptyUnits, largeFilePhase, smallFilesPhase } from './aru.js';
import { makeTenants, readBesideSyncs } from './contention.js';
import { syncedWrites } from './flushes.js';
import { changeFiles, createFiles, lookUpFiles, streamBesideProbes } from './scale.js';

export const tasks = {
  changeFiles,
  createFiles,
  emptyUnits,
  largeFilePhase,
  lookUpFiles,
  makeTenants,
  readBesideSyncs,
  smallFilesPhase,
  streamBesideProbes,
  syncedWrites,
};

export type TaskName = keyof typeof tasks;
