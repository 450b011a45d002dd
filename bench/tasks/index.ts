// What client.ts can run. A task takes and returns plain JSON.
import { largeFilePhase, smallFilesPhase } from './aru.js';
import { makeTenants, readBesideSyncs } from './contention.js';
import { syncedWrites } from './flushes.js';
import { deliver, wholeMessages } from './lmtp.js';
import { checkLedgers, makeArchive, writeUntilCut } from './power-cuts.js';
import { appendToFiles, changeFiles, createFiles, lookUpFiles, streamBesideProbes } from './scale.js';
import { unitPhases } from './units.js';

export const tasks = {
  appendToFiles,
  changeFiles,
  checkLedgers,
  createFiles,
  deliver,
  wholeMessages,
  makeArchive,
  writeUntilCut,
  largeFilePhase,
  lookUpFiles,
  makeTenants,
  readBesideSyncs,
  smallFilesPhase,
  streamBesideProbes,
  syncedWrites,
  unitPhases,
};

export type TaskName = keyof typeof tasks;
