// `npm run sweep -- [--thorough] [--list] [--verbose] [--part K/N] [PATTERN...]`
import { parseArgs } from 'node:util';
import { limits, limitsUsed } from './limits.js';
import { casesMatching, judge } from './sweep.js';

const flag = { type: 'boolean', default: false } as const;
const { values, positionals: patterns } = parseArgs({
  options: { thorough: flag, list: flag, verbose: flag, part: { type: 'string', default: '1/1' } },
  allowPositionals: true,
});

const [part, parts] = values.part.split('/').map(Number);
if (!(part >= 1 && part <= parts)) throw new Error('--part takes K/N, and runs the Kth of every N cases');

const sweeps = new Map<string, { cases: number; failed: number; seconds: number }>();
let running = '';
let seen = 0;
let lastMs = performance.now();

process.on('unhandledRejection', (error: Error) => {
  console.log(`FAIL ${running} [no-bug] nobody heard of ${error.stack}`);
  process.exitCode = 1;
});

for await (const it of casesMatching(patterns, values)) {
  if (seen++ % parts !== part - 1) continue;
  running = it.name;
  if (values.list || values.verbose) console.log(it.name);
  const log = values.verbose ? (line: string) => console.log(`  ${line}`) : undefined;
  const { broken } = values.list ? {} : await judge(it, log);
  const [sweep] = it.name.split('/');
  if (!sweeps.has(sweep)) sweeps.set(sweep, { cases: 0, failed: 0, seconds: 0 });
  const counts = sweeps.get(sweep);
  counts.cases++;
  counts.seconds += (performance.now() - lastMs) / 1000;
  lastMs = performance.now();
  if (!broken) continue;
  counts.failed++;
  console.log(`FAIL ${it.name} [${broken.promised}] ${broken.message}`);
}

for (const [limit, count] of limitsUsed) console.log(`limit, used ${count} times: ${limits[limit]}`);
for (const [sweep, { cases, failed, seconds }] of sweeps)
  console.log(`every ${sweep}: ${cases} cases, ${failed} failed, ${Math.round(seconds)} s`);

const hasFailed = [...sweeps.values()].some(({ failed }) => failed > 0);
if (hasFailed) console.log('To see the steps of one case: npm run sweep -- --verbose NAME');
if (sweeps.size === 0) console.log('No case has such a name; --list --thorough prints them all');
if (hasFailed || sweeps.size === 0) process.exitCode = 1;
