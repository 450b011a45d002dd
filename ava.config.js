import { readdirSync } from 'node:fs';

// A suite other than the quick one runs only when it is named: `ava dist/test/slow`.
// The manual's has a run to itself, since its mount namespaces would hold other tests' pools.
const suites = ['slow', 'manual'];
const suite = suites.find((name) => process.argv.some((argument) => argument.includes(`test/${name}`)));
const sources = readdirSync('test', { recursive: true }).filter(
  (path) => path.endsWith('.test.ts') && suites.find((name) => path.startsWith(`${name}/`)) === suite,
);

export default {
  // Listed from the sources, so that what is left in dist/ of a deleted test does not run.
  files: sources.map((name) => `dist/test/${name.replace(/\.ts$/, '.js')}`),
  // Tests load addons, signal processes and mount; each file needs a process of its own.
  workerThreads: false,
  // The simulated disks make much short-lived garbage.
  nodeArguments: ['--max-semi-space-size=64'],
  concurrency: 2,
  timeout: suite ? '20m' : '5m',
};
