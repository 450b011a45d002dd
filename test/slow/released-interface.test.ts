// What a program could rely on in a release is still there: commands, flags, mount options, JSON, metrics and exports.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as library from '../../fs/index.js';
import { mountedPool, projectRoot, tryDozefs, tryRun } from '../support/mount.js';
import { releaseAt } from '../support/release.js';

const allIn = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);
const lacking = (old, now) => [...new Set(old)].filter((it) => !now.includes(it));

/** Each command with each of its flags. */
async function usageOf(program, words = []) {
  const { stdout } = await program(...words, '--help');
  const flags = allIn(stdout, /^ {2}((?:-\w, )?--[\w-]+)/gm).flatMap((it) => it.split(', '));
  const found = flags.map((flag) => [...words, flag].join(' '));
  const commands = allIn(stdout.split('\nCommands:\n')[1] ?? '', /^ {2}([a-z]+)/gm).filter((it) => it !== 'help');
  for (const name of commands) found.push(...(await usageOf(program, [...words, name])));
  return found;
}

/** The path and type of every value that is not null. */
function shapeOf(value, path = '') {
  if (Array.isArray(value)) return [`${path}[]`, ...value.flatMap((it) => shapeOf(it, `${path}[]`))];
  if (typeof value !== 'object') return [`${path}: ${typeof value}`];
  return Object.entries(value ?? {}).flatMap(([key, it]) => [`${path}.${key}`, ...shapeOf(it, `${path}.${key}`)]);
}

const metricsOf = (text) => [
  ...allIn(text, /^# TYPE (\w+)/gm),
  ...[...text.matchAll(/^(\w+)\{(.*)\}/gm)].flatMap(([, name, labels]) =>
    allIn(labels, /(\w+)="/g).map((label) => `${name}{${label}}`),
  ),
];

async function reportsOf(program, pool) {
  const printed = async (...args) => (await program(...args)).stdout;
  await printed('scrub', pool.mountpoint);
  return [
    ...shapeOf(JSON.parse(await printed('status', '--json', pool.mountpoint)), 'status'),
    ...shapeOf(JSON.parse(await printed('scan', '--json', ...pool.disks)), 'scan'),
    ...metricsOf(await printed('status', '--prometheus', pool.mountpoint)),
  ];
}

const optionsIn = (folder) => {
  const page = readFileSync(join(folder, 'docs/commands.md'), 'utf8');
  const table = /^\| option \|[^]*?\n\n/m.exec(page)[0];
  return allIn(table, /^\| (`.*?) \|/gm).flatMap((cell) => allIn(cell, /`(\w+)/g));
};

for (const [version, commit, flags] of [
  ['0.1', '50c2b2b', () => []],
  ['0.2', '57cfb6c', (pool) => ['--parity', pool.disks[2]]],
] as const) {
  const { folder, releaseTest, oldDozefs } = releaseAt(commit);

  releaseTest(`the commands, flags, mount options and exports of ${version} are all there`, async (t) => {
    const usage = await usageOf(oldDozefs);
    t.true(usage.includes('disk replace --size'));
    t.deepEqual(lacking(usage, await usageOf(tryDozefs)), []);
    t.true(optionsIn(folder).includes('drain_at'));
    t.deepEqual(lacking(optionsIn(folder), optionsIn(projectRoot)), []);
    t.deepEqual(lacking(Object.keys(await import(join(folder, 'dist/fs/index.js'))), Object.keys(library)), []);
  });

  releaseTest(`the JSON and metrics of ${version} are all there, for a pool that it wrote`, async (t) => {
    const pool = await mountedPool(t, { size: '64M' });
    await pool.umount();
    const others = pool.disks.filter((disk) => !flags(pool).includes(disk));
    t.like(await oldDozefs('mkfs', '--force', '--label', 'old', ...flags(pool), ...others), { status: 0 });
    pool.beforeDispose(() => tryRun('fusermount3', ['-uz', pool.mountpoint]));
    t.like(await oldDozefs('mount', ...pool.disks, pool.mountpoint), { status: 0 });
    await pool.sh('echo kept > file; sync file');
    t.like(await oldDozefs('dur', pool.path('file')), { status: 0 });
    const reports = await reportsOf(oldDozefs, pool);
    await oldDozefs('umount', pool.mountpoint);

    await pool.mount();
    t.is(await pool.sh('sync file; echo more >> file; sync file; getfattr -m o_dur file | grep ^user'), 'user.o_dur');
    t.true(reports.includes('status.disks[].spinUps: number'));
    t.deepEqual(lacking(reports, await reportsOf(tryDozefs, pool)), []);
  });
}
