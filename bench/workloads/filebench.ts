// filebench's stock personalities, read from its installation, with only the directory and the time changed.
import { existsSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Child, findProgram } from '../children.js';
import { rate } from '../results.js';
import type { Workload } from './workload.js';

const howToGet =
  'build it from https://github.com/filebench/filebench with bison, flex, libtool and automake ' +
  '(autoreconf -i && ./configure && make && sudo make install)';

function findPersonality(name: string): string | undefined {
  const program = findProgram('filebench');
  if (!program) return undefined;
  const folder = dirname(realpathSync(program));
  return ['../share/filebench/workloads', 'workloads']
    .map((under) => join(folder, under, `${name}.f`))
    .find(existsSync);
}

export function personalize(stock: string, folder: string, seconds: number): string {
  const setsFolder = /^set \$dir=.*$/m;
  if (!setsFolder.test(stock)) throw new Error('the personality does not set $dir');
  if (!/^[\w/.-]+$/.test(folder)) throw new Error(`filebench cannot parse the path ${folder}; name another --dir`);
  return `${stock.replace(setsFolder, () => `set $dir=${folder}`).replace(/^run\b.*$/gm, '')}\nrun ${seconds}\n`;
}

/** Operations a second. filebench exits 0 and prints a summary even after its threads have failed. */
export function parseFilebench(output: string): number {
  const complaint = /^.*\b(error|failed|cannot|could not|couldn't|unexpected|abort\w*|no valid results)\b.*$/im.exec(
    output,
  );
  if (complaint) throw new Error(`filebench: ${complaint[0].trim()}`);
  const opsPerSecond = Number(/IO Summary:\s*\d+ ops,?\s+([\d.]+) ops\/s/.exec(output)?.[1]);
  if (!(opsPerSecond > 0)) throw new Error(`filebench reported no operations: ${output.trim().split('\n').at(-1)}`);
  return opsPerSecond;
}

const filebench = (name: string): Workload => ({
  name,
  unavailable: () => (findPersonality(name) ? undefined : `filebench with its ${name}.f is not on PATH; ${howToGet}`),
  async run({ volume, scratch, seconds, limitSeconds }) {
    const script = join(scratch, `${name}.f`);
    writeFileSync(script, personalize(readFileSync(findPersonality(name) ?? name, 'utf8'), volume.path, seconds));
    // Its processes share memory at a fixed address, and it sets kernel.shmmax, which an IPC namespace confines.
    const argv = ['unshare', '--ipc', 'setarch', '-R', 'filebench', '-f', script];
    const child = new Child(argv, { limitSeconds: seconds + limitSeconds });
    await child.output().finally(() => rmSync(script));
    return [rate('throughput', parseFilebench(child.stdout + child.stderr), 'ops/s')];
  },
});

export const varmail = filebench('varmail');
export const filebenchWorkloads = [varmail, filebench('fileserver')];
