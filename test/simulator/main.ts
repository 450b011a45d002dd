// npm run simulate -- [--seed FIRST] [--seeds COUNT] [--crashes COUNT] [--parity] [--snapshots] [--landing] [--encrypted] [--mishap WORD] [--keep-going]
import { parseArgs } from 'node:util';
import { replayCommand } from './focus.js';
import { mishapNames } from './mishaps.js';
import { Simulation } from './simulation.js';
import { Tally } from './tally.js';
import { tuneV8 } from './v8-tuning.js';

const usage = `Runs the engine on simulated disks, and checks each crash against a model of POSIX.

  --seed FIRST     the first seed (default 1)
  --seeds COUNT    stop after this many seeds
  --crashes COUNT  stop after this many crashes (default 10000, unless --seeds is given)
  --parity         draw only pools that begin with parity; given twice, with two parity disks
  --snapshots      use snapshots, volumes, clones, quotas and streams with every seed, and not with a third
  --landing        give every pool a landing device or two, and not a quarter
  --encrypted      encrypt every pool, and not a fifth
  --mishap WORD    strike every crash with a mishap that has this word in its name
  --keep-going     go on after a failing seed, and list them all at the end`;
/** Named as they are met, for anyone who wants to replay one. */
const seedsNamedPerState = 5;
const reportEveryMs = 10_000;
/** A run of this many seeds has met every mishap, unless one can no longer apply. */
const seedsForEveryMishap = 200;

function readArguments() {
  const text = { type: 'string' } as const;
  const flag = { type: 'boolean' } as const;
  const { values } = parseArgs({
    options: {
      seed: text,
      seeds: text,
      crashes: text,
      'keep-going': flag,
      parity: { ...flag, multiple: true },
      snapshots: flag,
      landing: flag,
      encrypted: flag,
      mishap: text,
      help: flag,
    },
  });
  const count = (name: 'seed' | 'seeds' | 'crashes', fallback: number): number => {
    const value = values[name];
    if (value !== undefined && !/^\d+$/.test(value)) throw new Error(`--${name} takes a whole number`);
    return value === undefined ? fallback : Number(value);
  };
  const focus = {
    parity: values.parity?.length,
    mishap: values.mishap,
    snapshots: values.snapshots,
    landing: values.landing,
    encrypted: values.encrypted,
  };
  if (mishapNames(focus).length === 0)
    throw new Error(`--mishap takes part of one of: ${mishapNames({ parity: focus.parity }).join('; ')}`);
  return {
    first: count('seed', 1),
    seeds: count('seeds', Infinity),
    wantedCrashes: count('crashes', values.seeds ? Infinity : 10_000),
    focus,
    keepGoing: values['keep-going'],
    help: values.help,
  };
}

async function simulate({
  first,
  seeds,
  wantedCrashes,
  keepGoing,
  focus,
}: ReturnType<typeof readArguments>): Promise<void> {
  const startMs = performance.now();
  let reportedMs = startMs;
  let seed = first;
  let crashes = 0;
  const tally = new Tally();
  const failed = new Set<number>();
  const report = () => {
    reportedMs = performance.now();
    const seconds = ((reportedMs - startMs) / 1000).toFixed(0);
    console.log(`seeds ${first} to ${seed - 1}: ${crashes} crashes, ${failed.size} failures, ${seconds} s`);
  };
  const fail = (message: string) => {
    failed.add(seed);
    process.exitCode = 1;
    console.error(`${message}\n`);
  };
  // Reporting a closed pipe would raise it again, for ever.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => process.exit(1));
  process.on('uncaughtException', (error) => fail(`${error.stack}\nreplay: ${replayCommand(seed, focus)}`));

  for (; seed < first + seeds && crashes < wantedCrashes && (keepGoing || failed.size === 0); seed++) {
    if (performance.now() - reportedMs > reportEveryMs) report();
    const simulation = new Simulation(seed, focus, tally);
    await simulation.run().catch((error: Error) => fail(error.message));
    for (const state of simulation.reached)
      if (tally.count('state', state) <= seedsNamedPerState) console.log(`seed ${seed}: ${state}`);
    crashes += simulation.crashes;
    // Lets a rejection that nobody handled be blamed on this seed.
    await new Promise(setImmediate);
  }
  console.log(String(tally));
  const unapplied = tally.lacking('mishap', mishapNames(focus));
  const isLong = seed - first >= seedsForEveryMishap;
  const heading = isLong ? 'FAILED, as these mishaps never applied' : 'mishaps that this short run did not meet';
  if (unapplied.length > 0) console.log(`${heading}: ${unapplied.join('; ')}`);
  if (unapplied.length > 0 && isLong) process.exitCode = 1;
  report();
  if (failed.size > 0) console.log(`failing seeds: ${[...failed].join(' ')}`);
}

tuneV8();
try {
  const settings = readArguments();
  if (settings.help) console.log(usage);
  else await simulate(settings);
} catch (error) {
  console.error(`${(error as Error).message}\n\n${usage}`);
  process.exitCode = 2;
}
