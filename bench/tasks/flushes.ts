// Counts what reaches the block devices while one writer syncs, to show who keeps the promise of fsync.
import { randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, writeSync } from 'node:fs';
import { readAttribute } from '../devices.js';

/** Fields of /sys/class/block/NAME/stat, from 0. */
const field = { writtenSectors: 6, flushes: 15 };
const sectorBytes = 512;

export function parseBlockStat(line: string): { writtenBytes: number; flushes: number } {
  const numbers = line.trim().split(/\s+/).map(Number);
  if (numbers.length <= field.flushes) throw new Error('this kernel does not count flushes');
  return { writtenBytes: numbers[field.writtenSectors] * sectorBytes, flushes: numbers[field.flushes] };
}

export function syncedWrites({ path, devices, count }: { path: string; devices: readonly string[]; count: number }) {
  const total = (counter: 'writtenBytes' | 'flushes'): number =>
    devices.reduce((sum, device) => sum + parseBlockStat(readAttribute(device, 'stat'))[counter], 0);
  const file = openSync(path, 'wx');
  const before = { writtenBytes: total('writtenBytes'), flushes: total('flushes') };
  let honoured = 0;
  for (let nth = 0; nth < count; nth++) {
    const [writtenBytes, flushes] = [total('writtenBytes'), total('flushes')];
    writeSync(file, randomBytes(4096));
    fsyncSync(file);
    if (total('writtenBytes') > writtenBytes && total('flushes') > flushes) honoured++;
  }
  const flushes = total('flushes') - before.flushes;
  const writtenBytes = total('writtenBytes') - before.writtenBytes;
  closeSync(file);
  return { honoured, flushes, writtenBytes };
}
