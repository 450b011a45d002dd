// The benchmark's own arithmetic: a wrong figure would go straight into the docs.
import test from 'ava';
import { barChart } from '../../bench/bar-chart.js';
import { run } from '../../bench/children.js';
import { defer, scoped } from '../../bench/cleanup.js';
import { namedDevices } from '../../bench/devices.js';
import { energyChart } from '../../bench/energy/chart.js';
import { makeHomeDay } from '../../bench/energy/home-day.js';
import { replayHomeDay } from '../../bench/energy/home-replay.js';
import { hardDisk, ModelledDisk, spinUpMs } from '../../bench/energy/modelled-disk.js';
import { sweep, type EnergyPlan } from '../../bench/energy/sweep.js';
import { makeTrace, paperShape } from '../../bench/energy/trace.js';
import { median, percentile, summarize, type Figure } from '../../bench/results.js';
import { parseBlockStat } from '../../bench/tasks/flushes.js';
import { parseFilebench, personalize } from '../../bench/workloads/filebench.js';
import { parseFio } from '../../bench/workloads/fio.js';
import { VirtualClock } from '../support/virtual-clock.js';

const summaryLine = '11.2: IO Summary: 5000 ops 499.951 ops/s 77/77 rd/wr 1.8mb/s 0.5ms/op\n';

test("filebench's summary counts only if nothing went wrong", (t) => {
  t.is(parseFilebench(`1.1: Running...\n${summaryLine}`), 499.951);
  t.throws(() => parseFilebench(`3.0: Failed to open file 7\n${summaryLine}`), { message: /Failed to open/ });
  t.throws(() => parseFilebench('2.0: IO Summary: 0 ops 0.000 ops/s'), { message: /no operations/ });
  t.throws(() => parseFilebench('1.1: Running...'), { message: /no operations/ });
});

test('a personality changes only in its directory and time', (t) => {
  const lines = personalize('set $dir=/a\nset $size=3\nrun $size\n', '/mnt/b', 7).split('\n');
  t.deepEqual(lines.filter(Boolean), ['set $dir=/mnt/b', 'set $size=3', 'run 7']);
  t.throws(() => personalize('run 1', '/mnt', 1));
  t.throws(() => personalize('set $dir=/a', '/with space', 1));
});

test("fio's jobs add up over the longest one's time, and an error in any fails", (t) => {
  const job = (runtime: number, error = 0) => ({ error, write: { io_bytes: 100, runtime }, read: { io_bytes: 0 } });
  const output = (...jobs: unknown[]) => `note: something\n${JSON.stringify({ jobs })}`;
  t.deepEqual(parseFio(output(job(500), job(2000)), 'write'), { bytes: 200, seconds: 2 });
  t.throws(() => parseFio(output(job(1), job(1, 28)), 'write'), { message: /errno 28/ });
  t.throws(() => parseFio(output(job(1)), 'read'));
});

test('block statistics give bytes written and flushes', (t) => {
  t.deepEqual(parseBlockStat('  0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16\n'), { writtenBytes: 3072, flushes: 15 });
  t.throws(() => parseBlockStat('0 1 2 3 4 5 6 7 8 9 10'));
});

test('medians and percentiles', (t) => {
  t.is(median([100, 9, 20]), 20);
  t.is(median([4, 1, 30, 2]), 3);
  const thousand = Array.from({ length: 1000 }, (_, nth) => 1000 - nth);
  t.is(percentile(thousand, 0.999), 999);
  t.is(percentile(thousand, 1), 1000);
});

test('a ratio above 1 always means that dozefs is better', (t) => {
  const samples = (better: Figure['better']) =>
    Object.entries({ dozefs: [10, 90, 20], 'a<b': [5] }).flatMap(([filesystem, values]) =>
      values.map((value, run) => ({ workload: 'w', metric: better, unit: 's', better, filesystem, run, value })),
    );
  const tables = summarize([...samples('higher'), ...samples('lower'), ...samples('neither')]);
  t.like(tables[0].rows[0], { median: 20, least: 10, most: 90, runs: 3 });
  const ratios = tables.map(({ rows }) => rows[1].ratio);
  t.deepEqual(ratios, [4, 0.25, undefined]);
  t.notRegex(barChart(tables[0]), /NaN|a<b/);
});

test('a child that overruns is ended with its children, and what was held is released in reverse', async (t) => {
  const released: number[] = [];
  const work = scoped(() => {
    for (const nth of [1, 2]) defer(() => released.push(nth));
    return run(['sh', '-c', 'sleep 60 & sleep 60'], { limitSeconds: 0.1 });
  });
  await t.throwsAsync(work, { message: /took over/ });
  t.deepEqual(released, [2, 1]);
});

test('only block devices may be erased', (t) => {
  t.throws(() => namedDevices([new URL(import.meta.url).pathname]), { message: /not a block device/ });
});

test('a modelled disk pays for each state, and a read waits for the spin-up', async (t) => {
  const clock = new VirtualClock();
  const disk = new ModelledDisk('disk', 1 << 20, hardDisk, clock);
  await clock.advance(10_000);
  await disk.standBy();
  await clock.advance(100_000);
  await clock.run(disk.read(0, Buffer.alloc(4096)));
  t.is(Math.floor(clock.now()), 110_000 + spinUpMs);
  t.is(Math.round(disk.joules), Math.round(10 * 12.8 + 94 * 7.2 + 12 * 13.2));
});

const tiny: EnergyPlan = {
  shape: { ...paperShape, accesses: 600, files: 60, seconds: 3600 },
  disks: 6,
  ageings: ['steep'],
  maxAwakePercents: [100, 20],
  cacheBytes: 4 << 20,
  flashSizes: [0],
  idles: [600],
  spinUpsPerDay: 24,
};

test('a trace has the totals that were asked for', (t) => {
  const { accesses, sizes } = makeTrace(tiny.shape);
  t.is(accesses.length, 600);
  t.is(new Set(accesses.map(({ file }) => file)).size, 60);
  const meanBytes = accesses.reduce((sum, { file }) => sum + sizes[file], 0) / accesses.length;
  t.true(Math.abs(meanBytes - paperShape.meanAccessBytes) < 1);
});

test('fewer disks awake trade waiting for energy, and the same seed gives the same figures', async (t) => {
  const curves = await sweep(tiny);
  const [all, few] = curves[0].points;
  t.true(all.savedPercent > 0 && few.savedPercent > all.savedPercent);
  t.true(few.waitedPercent > all.waitedPercent && few.p999Ms >= spinUpMs);
  t.deepEqual(await sweep(tiny), curves);
  t.notRegex(energyChart({ kind: 'energy', command: '', plan: tiny, curves }), /NaN|undefined/);
});

test('with idle=0 nothing is saved and nothing waits', async (t) => {
  const [{ points }] = await sweep({ ...tiny, idles: [0], maxAwakePercents: [20], flashSizes: [8 << 20] });
  t.like(points[0], { spinUps: 0, waitedPercent: 0 });
  t.true(Math.abs(points[0].savedPercent) < 1e-6);
});

test("a home server's scans wake no disk, and its mail keeps two turning unless it lands on flash", async (t) => {
  const day = makeHomeDay(1, 8 << 20);
  const events = day.events.filter(
    (it) => it.kind === 'scan' || (it.kind === 'write' && it.file.path.startsWith('/mail')),
  );
  const figures = await replayHomeDay({ ...day, events });
  const daysOfSpinning = figures
    .filter(({ metric }) => metric === 'spinning')
    .map(({ value }) => Math.round(value / 24));
  t.deepEqual(daysOfSpinning, [0, 2, 0, 2, 0]);
});
