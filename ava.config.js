import { readdirSync } from 'node:fs';

// A suite other than the quick one runs only when it is named: `ava dist/test/slow`.
// The manual's has a run to itself, since its mount namespaces would hold other tests' pools.
const suites = ['slow', 'manual'];
const suite = suites.find((name) => process.argv.some((argument) => argument.includes(`test/${name}`)));
const sources = readdirSync('test', { recursive: true }).filter(
  (path) => path.endsWith('.test.ts') && suites.find((name) => path.startsWith(`${name}/`)) === suite,
);

// Memory that is given back to Linux must be faulted in again for the next simulated pool.
const MiB = 1 << 20;
const mallocSettings = [
  'hugetlb=1',
  `mmap_threshold=${32 * MiB}`,
  `trim_threshold=${4096 * MiB}`,
  `top_pad=${64 * MiB}`,
];

// Begun first, so that none of them is left to run alone at the end.
const longest = [
  ...['commands', 'databases', 'disk-commands', 'modelled-disks', 'programs', 'lost-disk'].map((it) => `slow/${it}`),
  ...['power-loss', 'disk-commands', 'landing', 'rescue', 'parity', 'lost-disks'].map((it) => `guarantees/${it}`),
  ...['compat/compat', 'mount/posix', 'sweeps/quick', 'mount/rescue', 'mount/landing'],
];
const isLong = (path) => longest.some((name) => path.endsWith(`/${name}.test.js`));

export default {
  // Listed from the sources, so that what is left in dist/ of a deleted test does not run.
  files: sources.map((name) => `dist/test/${name.replace(/\.ts$/, '.js')}`),
  // Tests load addons, signal processes and mount; each file needs a process of its own.
  workerThreads: false,
  // The simulated disks make much short-lived garbage.
  nodeArguments: ['--min-semi-space-size=32', '--max-semi-space-size=64', '--single-threaded-gc'],
  environmentVariables: { GLIBC_TUNABLES: mallocSettings.map((it) => `glibc.malloc.${it}`).join(':') },
  require: ['./dist/test/support/test-process.js'],
  // More than two cores can run, since the tests on real mounts wait much of the time.
  concurrency: 3,
  sortTestFiles: (a, b) => isLong(b) - isLong(a) || a.localeCompare(b),
  timeout: suite ? '20m' : '5m',
};
