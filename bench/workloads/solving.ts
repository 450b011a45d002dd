// The arithmetic of working out two lost disks, in memory and on one core, at the sizes that `snapraid -T` uses.
import { randomFillSync } from 'node:crypto';
import { factorOf, solve } from '../../layout/parity/equations.js';
import { columnKey } from '../../layout/pool/column.js';
import { addon, allocateAligned } from '../../native/addon.js';
import { fact, rate } from '../results.js';
import { KiB, megabytesPerSecond, type Workload } from './workload.js';

const dataDisks = 8;
const blockBytes = 256 * KiB;
const measuredMs = 2000;

export const solving: Workload = {
  name: 'solving',
  dozefsOnly: true,
  ownDisks: true,
  run() {
    const keys = Array.from({ length: dataDisks }, (_, link) => columnKey(link, 0));
    const data = new Map(keys.map((key) => [key, randomFillSync(allocateAligned(blockBytes))]));
    const equations = [0, 1].map((row) => new Map(keys.map((key) => [key, factorOf(row, key, 1)])));
    const parities = equations.map(() => allocateAligned(blockBytes));
    for (const [row, equation] of equations.entries())
      for (const [key, factor] of equation) addon.xorNow(parities[row], data.get(key)!, factor);
    const lost = [keys[2], keys[5]];
    const results = lost.map(() => allocateAligned(blockBytes));
    const beganMs = performance.now();
    let rounds = 0;
    for (; performance.now() - beganMs < measuredMs; rounds++) {
      for (const [nth, wanted] of lost.entries()) {
        const solution = solve(wanted, equations, (key) => !lost.includes(key))!;
        results[nth].fill(0);
        for (const [row, factor] of solution.parities) addon.xorNow(results[nth], parities[row], factor);
        for (const [key, factor] of solution.columns) addon.xorNow(results[nth], data.get(key)!, factor);
      }
    }
    const each = megabytesPerSecond(rounds * blockBytes, (performance.now() - beganMs) / 1000);
    if (!lost.every((key, nth) => results[nth].equals(data.get(key)!))) throw new Error('the solution is wrong');
    return Promise.resolve([
      rate('solving for two of eight disks, in bytes read', dataDisks * each, 'MB/s'),
      fact('the same, in bytes of each lost disk', each, 'MB/s'),
    ]);
  },
};
