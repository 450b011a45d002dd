// Asks blkid what a disk holds.
import { resolve } from 'node:path';
import { runProgram } from './system-program.js';

const blkidLimitMs = 30_000;

/** Such as "a filesystem (ext4)". Undefined if blkid knows of nothing there, or cannot be run. */
export async function signatureOn(path: string): Promise<string | undefined> {
  const outcome = await runProgram('blkid', ['-p', '-o', 'export', resolve(path)], blkidLimitMs);
  if (outcome.ended !== 'exit') return undefined;
  const tag = (name: string): string | undefined => new RegExp(`^${name}=(.+)$`, 'm').exec(outcome.stdout)?.[1];
  if (tag('TYPE')) return tag('USAGE') === 'filesystem' ? `a filesystem (${tag('TYPE')})` : `data (${tag('TYPE')})`;
  return tag('PTTYPE') && `a partition table (${tag('PTTYPE')})`;
}
