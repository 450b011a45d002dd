// The micro-benchmarks of the ARU paper. Each returns the seconds that it took.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { Random } from '../../test/support/random.js';
import { secondsOf } from '../children.js';

export type SmallPhase = 'create' | 'read' | 'delete';

export function smallFilesPhase(input: { folder: string; phase: SmallPhase; count: number; bytes: number }) {
  const { folder, phase, count, bytes } = input;
  const data = randomBytes(bytes);
  const step = {
    create: (path: string) => fs.writeFileSync(path, data),
    delete: (path: string) => fs.unlinkSync(path),
    read(path: string) {
      if (fs.readFileSync(path).length !== bytes) throw new Error(`${path} has the wrong size`);
    },
  }[phase];
  return secondsOf(() => {
    for (let nth = 0; nth < count; nth++) step(join(folder, `${bytes}-${nth}`));
  });
}

export interface LargePhase {
  readonly write: boolean;
  readonly random: boolean;
}

export function largeFilePhase(input: LargePhase & { path: string; blocks: number; blockBytes: number }) {
  const { path, write, random, blocks, blockBytes } = input;
  const inOrder = Array.from({ length: blocks }, (_, block) => block);
  const order = random ? new Random(Number(write)).shuffled(inOrder) : inOrder;
  const data = randomBytes(blockBytes);
  return secondsOf(() => {
    const file = fs.openSync(path, write ? fs.constants.O_WRONLY | fs.constants.O_CREAT : 'r');
    for (const block of order) {
      const moved = write
        ? fs.writeSync(file, data, 0, blockBytes, block * blockBytes)
        : fs.readSync(file, data, 0, blockBytes, block * blockBytes);
      if (moved !== blockBytes) throw new Error(`block ${block} of ${path} is short`);
    }
    if (write) fs.fsyncSync(file);
    fs.closeSync(file);
  });
}
