// Many files, and one endless writer.
import { randomBytes } from 'node:crypto';
import { appendFileSync, chmodSync, closeSync, mkdirSync, openSync, statSync } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../../test/support/random.js';
import { secondsOf } from '../children.js';
import { percentile } from '../results.js';
import { KiB, MiB } from '../workloads/workload.js';

/** Every fifth file goes to one directory, so the mix is the same at any count. */
const bigFolderEvery = 5;
const filesPerRun = 1000;
const probeEveryMs = 20;

function pathOfFile(folder: string, nth: number): string {
  const parent = nth % bigFolderEvery === 0 ? 'big' : `d${Math.floor(nth / filesPerRun)}`;
  return join(folder, parent, `f${nth}`);
}

/** Files a second. They are empty, so that the index is what grows. */
export async function createFiles({ folder, from, to }: { folder: string; from: number; to: number }) {
  const made = new Set<string>();
  const seconds = await secondsOf(() => {
    for (let nth = from; nth < to; nth++) {
      const path = pathOfFile(folder, nth);
      if (!made.has(dirname(path))) mkdirSync(dirname(path), { recursive: true });
      made.add(dirname(path));
      closeSync(openSync(path, 'wx'));
    }
  });
  return (to - from) / seconds;
}

/** Lookups a second. No name is asked for twice, so on a fresh mount the kernel can answer none itself. */
export async function lookUpFiles({ folder, files, count }: { folder: string; files: number; count: number }) {
  const all = Array.from({ length: files }, (_, nth) => nth);
  const chosen = new Random(1).shuffled(all).slice(0, count);
  return count / (await secondsOf(() => chosen.forEach((nth) => statSync(pathOfFile(folder, nth)))));
}

export function changeFiles({ folder, files, count }: { folder: string; files: number; count: number }): void {
  const random = new Random(2);
  for (let left = count; left > 0; left--) chmodSync(pathOfFile(folder, random.below(files)), 0o600);
}

export function appendToFiles({ folder, files, count }: { folder: string; files: number; count: number }): void {
  const random = new Random(3);
  for (let left = count; left > 0; left--)
    appendFileSync(pathOfFile(folder, random.below(files)), random.bytes(4 * KiB));
}

export async function streamBesideProbes({ folder, bytes }: { folder: string; bytes: number }) {
  const small = await open(join(folder, 'small'), 'w');
  const large = await open(join(folder, 'large'), 'w');
  let writing = true;

  async function probe(action: (nth: number) => Promise<unknown>) {
    const timesMs: number[] = [];
    do {
      timesMs.push(1000 * (await secondsOf(() => action(timesMs.length))));
      await sleep(probeEveryMs);
    } while (writing);
    return { p50: percentile(timesMs, 0.5), p99: percentile(timesMs, 0.99), max: percentile(timesMs, 1) };
  }

  async function stream(): Promise<void> {
    const data = randomBytes(MiB);
    for (let done = 0; done < bytes;) done += (await large.write(data)).bytesWritten;
    await large.sync();
  }

  // The kernel would answer a stat of a name that it has seen.
  const statNewName = (nth: number) =>
    stat(join(folder, `absent-${nth}`)).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'ENOENT') throw error;
    });
  const [seconds, statMs, fsyncMs] = await Promise.all([
    secondsOf(stream).finally(() => (writing = false)),
    probe(statNewName),
    probe(() => small.write(randomBytes(4 * KiB)).then(() => small.sync())),
  ]);
  await Promise.all([small.close(), large.close()]);
  return { seconds, statMs, fsyncMs };
}
