import { readdirSync } from 'node:fs';

// The slow suite runs only when it is named: `ava dist/test/slow`.
const slow = process.argv.some((argument) => argument.includes('test/slow'));
const sources = readdirSync('test', { recursive: true }).filter(
  (name) => name.endsWith('.test.ts') && name.startsWith('slow/') === slow,
);

export default {
  // Listed from the sources, so that what is left in dist/ of a deleted test does not run.
  files: sources.map((name) => `dist/test/${name.replace(/\.ts$/, '.js')}`),
  // Tests load addons, signal processes and mount; each file needs a process of its own.
  workerThreads: false,
  concurrency: 2,
  timeout: slow ? '20m' : '5m',
};
