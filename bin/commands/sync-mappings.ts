// Stores into mappings lie in the kernel until syncfs, which Node lacks.
import { runProgram } from '../../layout/system/system-program.js';

const limitMs = 3_600_000;

/** The daemon's answer to the next request tells of any failure. */
export async function syncMappings(path: string): Promise<void> {
  await runProgram('sync', ['-f', path], limitMs);
}
