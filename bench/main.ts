// The command line of `npm run bench`.
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { atLeast, oneOf, parseCount, parsePercent, parseSeconds, parseSize, type Parser } from '../bin/text/parse.js';
import { messageOf } from '../layout/base/errors.js';
import { maxDisks } from '../layout/format/geometry.js';
import { layoutDefaults } from '../layout/format/options.js';
import { interruptChildren } from './children.js';
import { catchSignals, exitCodeOfSignal } from './cleanup.js';
import { compare } from './comparison.js';
import { rowOf, sizeName } from './energy/report.js';
import { sweep, type EnergyResults } from './energy/sweep.js';
import { ageings, paperShape, type AgeingName } from './energy/trace.js';
import { dozefsVariant, filesystems, type Filesystem } from './filesystems.js';
import { present, presentEnergy, saveJson } from './output.js';
import { summarize, type Results } from './results.js';
import { defaultWorkloads, workloads } from './workloads/index.js';
import type { Workload } from './workloads/workload.js';

const defaultOut = 'build/bench';
const command = ['npm run bench --', ...process.argv.slice(2)].join(' ');

/** The default is written as a user would type it. */
function option<T>(flags: string, help: string, parse: Parser<T>, preset?: string): Option {
  const made = new Option(flags, help).argParser((text) => {
    try {
      return parse(text);
    } catch (error) {
      throw new InvalidArgumentError(messageOf(error));
    }
  });
  return preset === undefined ? made : made.default(parse(preset), preset);
}

const listOf =
  <T>(parse: Parser<T>): Parser<T[]> =>
  (text) =>
    text.split(',').map(parse);

const namesOf = (all: readonly { name: string }[]): string => all.map(({ name }) => name).join(',');

/** A name that is not itself a choice picks those that start with it, as `scale` does. */
function choose<T extends { name: string }>(all: readonly T[], make?: (name: string) => T | undefined): Parser<T[]> {
  const named = (name: string): T[] => {
    const exact = [make?.(name) ?? all.filter((one) => one.name === name)].flat() as T[];
    const found = exact.length > 0 ? exact : all.filter((one) => one.name.startsWith(`${name}-`));
    if (found.length === 0) throw new Error(`"${name}" is not one of ${namesOf(all)}`);
    return found;
  };
  return (text) => [...new Set(listOf(named)(text).flat())];
}

const positive = atLeast('1', parseCount);
const wholeMebibytes: Parser<number> = (text) => Math.ceil(atLeast('1M', parseSize)(text) / 2 ** 20) * 2 ** 20;

interface CompareFlags {
  workloads: Workload[];
  filesystems: Filesystem[];
  runs: number;
  seconds: number;
  dir: string;
  modelled?: boolean;
  shingled?: boolean;
  mkfsFlags?: string;
  disks?: number;
  mirror?: boolean;
  stripe: number;
  parity: number;
  landing: number;
  imageSize?: number;
  powerCuts: number;
  eraseDevices?: string[];
  fileSize: number;
  tree: string;
  smallFiles: number;
  syncRates: number[];
  scaleFiles: number;
  streamSize: number;
  poolSize: number;
  overwriteSize: number;
  dozefsOptions?: string;
  limit: number;
  out: string;
}

async function runComparison(flags: CompareFlags): Promise<void> {
  catchSignals(interruptChildren);
  const { workloads, filesystems, runs, seconds, tree, smallFiles, syncRates, scaleFiles, out } = flags;
  const { modelled = false, shingled = false, mirror, stripe, parity, landing } = flags;
  const settings = {
    ...{ seconds, tree, smallFiles, syncRates, scaleFiles },
    fileBytes: flags.fileSize,
    streamBytes: flags.streamSize,
    poolBytes: flags.poolSize,
    overwriteBytes: flags.overwriteSize,
    limitSeconds: flags.limit,
    powerCuts: flags.powerCuts,
    shape: [
      ...(flags.mkfsFlags?.split(' ') ?? []),
      '--stripe',
      String(stripe),
      ...(mirror ? ['--mirror'] : []),
      ...Array<string>(parity).fill('--parity'),
      ...Array<string>(landing).fill('--landing'),
    ],
    dozefsOptions: flags.dozefsOptions ? [flags.dozefsOptions] : [],
  };
  const place = {
    folder: flags.dir,
    modelled,
    shingled,
    disks: flags.disks ?? stripe * (mirror ? 2 : 1) + parity + landing,
    diskBytes: flags.imageSize ?? (modelled ? 64 : 16) * 2 ** 30,
    devicesToErase: flags.eraseDevices,
  };
  const results = await compare({ command, workloads, filesystems, runs, settings, ...place }, (soFar) =>
    saveJson(out, 'results.json', { ...soFar, settings, summary: summarize(soFar.samples) }),
  );
  present(results, out);
  if (results.failures.length > 0 || results.samples.length === 0) process.exitCode = 1;
}

interface EnergyFlags {
  ageing: AgeingName[];
  maxAwake: number[];
  cache: number;
  flash: number[];
  idle: number[];
  spinups: number;
  disks: number;
  seed: number;
  out: string;
}

async function runEnergy(flags: EnergyFlags): Promise<void> {
  if (flags.disks > maxDisks) throw new Error(`a pool has at most ${maxDisks} disks`);
  const plan = {
    shape: { ...paperShape, seed: flags.seed },
    disks: flags.disks,
    ageings: flags.ageing,
    maxAwakePercents: flags.maxAwake,
    cacheBytes: flags.cache,
    flashSizes: flags.flash,
    idles: flags.idle,
    spinUpsPerDay: flags.spinups,
  };
  const curves = await sweep(plan, (curve, point) => console.error(rowOf(curve, point).join('  ')));
  const results: EnergyResults = { kind: 'energy', command, plan, curves };
  saveJson(flags.out, 'energy.json', results);
  presentEnergy(results, flags.out);
}

function redraw(path: string, { out = dirname(path) }: { out?: string }): void {
  const saved = JSON.parse(readFileSync(path, 'utf8')) as Results | EnergyResults;
  if (saved.kind === 'comparison') present(saved, out);
  else if (saved.kind === 'energy') presentEnergy(saved, out);
  else throw new Error(`${path} was not saved by this benchmark`);
}

const program = new Command('npm run bench --');

program
  .command('compare', { isDefault: true })
  .description('run dozefs and its peers in turn on the same devices (the default; needs root)')
  .addOption(
    option('-w, --workloads <names>', `of ${namesOf(workloads)}`, choose(workloads), namesOf(defaultWorkloads)),
  )
  .addOption(
    option(
      '-f, --filesystems <names>',
      `of ${namesOf(filesystems)}; also dozefs+OPTION and dozefs@CHECKOUT`,
      choose(filesystems, dozefsVariant),
      'dozefs,floor,ext4,btrfs,mergerfs,ntfs-3g',
    ),
  )
  .addOption(option('-r, --runs <count>', 'runs of each workload on each filesystem', positive, '3'))
  .addOption(option('-s, --seconds <count>', 'length of a timed workload', positive, '10'))
  .option('-d, --dir <directory>', 'where images and mountpoints are made', '/var/tmp')
  .addOption(
    new Option('--modelled', 'use modelled hard disks, which keep their contents in RAM').conflicts('eraseDevices'),
  )
  .addOption(new Option('--shingled', 'make them drive-managed SMR disks').implies({ modelled: true }))
  .option('--mkfs-flags <flags>', 'more flags for dozefs mkfs')
  .option('--mirror', 'as in dozefs mkfs')
  .addOption(option('--stripe <count>', 'as in dozefs mkfs', positive, '1'))
  .option('--parity', 'give dozefs a parity disk; twice for two', (_, count: number) => count + 1, 0)
  .option('--landing', 'give dozefs a landing device; twice for two', (_, count: number) => count + 1, 0)
  .addOption(option('--disks <count>', 'how many (default: the fewest for that shape)', positive))
  .addOption(option('--image-size <size>', 'of each disk (default: 16G, or 64G if modelled)', wholeMebibytes))
  .addOption(option('--power-cuts <count>', 'rounds of power-cuts', positive, '100'))
  .addOption(option('--erase-devices <paths>', 'use these block devices, DESTROYING all they hold', listOf(String)))
  .addOption(option('--file-size <size>', 'data of sequential, random-write and contention', wholeMebibytes, '1G'))
  .option('--tree <directory>', 'the source tree to unpack', '/usr/include')
  .addOption(option('--small-files <count>', '1 KB files of aru-small; a tenth as many of 10 KB', positive, '10000'))
  .addOption(option('--sync-rates <list>', 'synced writes a second in contention', listOf(positive), '40,320'))
  .addOption(option('--scale-files <count>', 'files of scale-files', atLeast('100', parseCount), '1000000'))
  .addOption(option('--stream-size <size>', 'what scale-stream writes', wholeMebibytes, '10G'))
  .addOption(option('--pool-size <size>', 'the pool that scale-overwrite fills', wholeMebibytes, '2G'))
  .addOption(option('--overwrite-size <size>', 'each write of scale-overwrite', atLeast('4K', parseSize), '64K'))
  .option('-o, --dozefs-options <options>', 'more mount options for dozefs')
  .addOption(option('--limit <time>', 'fail a step that takes longer', atLeast('1', parseSeconds), '15m'))
  .option('--out <directory>', 'where results.json and the charts go', defaultOut)
  .action(runComparison);

const ageingNames = Object.keys(ageings) as AgeingName[];
const flashSize: Parser<number> = (text) => (text === 'none' ? 0 : atLeast('4M', parseSize)(text));

program
  .command('energy')
  .description('replay a synthetic trace on modelled disks, in virtual time')
  .addOption(option('--ageing <names>', 'how reads fall with age', listOf(oneOf(ageingNames)), ageingNames.join(',')))
  .addOption(option('--max-awake <percents>', 'the values to sweep', listOf(parsePercent), '100,50'))
  .addOption(option('--cache <size>', 'RAM cache', atLeast('4M', parseSize), sizeName(layoutDefaults.cacheBytes)))
  .addOption(option('--flash <sizes>', 'flash caches to try', listOf(flashSize), 'none'))
  .addOption(option('--idle <times>', 'the values to sweep', listOf(parseSeconds), `${layoutDefaults.idleSeconds},400`))
  .addOption(option('--spinups <count>', 'the mount option', parseCount, String(layoutDefaults.spinUpsPerDay)))
  .addOption(option('--disks <count>', 'disks in the pool', positive, String(maxDisks)))
  .addOption(option('--seed <number>', 'picks the trace', parseCount, String(paperShape.seed)))
  .option('--out <directory>', 'where energy.json and energy.svg go', defaultOut)
  .action(runEnergy);

program
  .command('papers')
  .description("repeat each paper's headline experiment on modelled disks, beside its baseline (needs root)")
  .option('-r, --runs <count>', 'runs of each', '3')
  .option('--out <directory>', 'where the results and charts go', defaultOut)
  .action(async ({ runs, out }: { runs: string; out: string }) => {
    await program.parseAsync(['compare', '-w', 'paper', '-f', 'dozefs', '-r', runs, '--out', out], { from: 'user' });
    await program.parseAsync(['energy', '--out', out], { from: 'user' });
  });

program
  .command('charts')
  .description('print the tables and redraw the charts of saved results')
  .argument('<json>', 'results.json or energy.json')
  .option('--out <directory>', 'where the charts go (default: beside the JSON)')
  .action(redraw);

try {
  await program.parseAsync();
} catch (error) {
  console.error(`bench: ${messageOf(error)}`);
  process.exitCode = exitCodeOfSignal() ?? 1;
}
