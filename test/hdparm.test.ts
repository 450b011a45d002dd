// Only stand-ins are run here: a script for hdparm, and a tree of files for sysfs and /dev.
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import test from 'ava';
import { hdparmStandby } from '../layout/hdparm.js';
import { scratchFolder } from './support/scratch.js';

const devices = {
  fakea: [],
  'fakea/fakea1': [],
  'fakea/fakea2': [],
  fakeb: [],
  'fakeb/fakeb1': [],
  fakec: [],
  loop90: [],
  md90: ['fakea1', 'fakeb1'],
  'md90/md90p1': [],
  'dm-90': ['md90p1', 'fakea2'],
};

function machine(t, script = '', limitMs = undefined) {
  const root = scratchFolder(t);
  for (const folder of ['class/block', 'dev']) mkdirSync(join(root, folder), { recursive: true });
  for (const [place, members] of Object.entries(devices)) {
    const folder = join(root, 'devices', place);
    const isPartition = place.includes('/');
    mkdirSync(isPartition ? folder : join(folder, 'slaves'), { recursive: true });
    if (isPartition) writeFileSync(join(folder, 'partition'), '1');
    for (const member of members) symlinkSync(join(root, 'class/block', member), join(folder, 'slaves', member));
    symlinkSync(folder, join(root, 'class/block', basename(place)));
    writeFileSync(join(root, 'dev', basename(place)), '');
  }
  symlinkSync('fakeb1', join(root, 'dev', 'by id; $(echo)'));
  const program = join(root, 'hd parm');
  const record = join(root, 'calls');
  writeFileSync(program, `#!/bin/sh\necho "$*" >> '${record}'\n${script}\n`, { mode: 0o755 });
  const disk = (name) => ({ path: join(root, 'dev', name), kind: 'device' });
  return {
    root,
    stop: (name, awake = [], command = program) =>
      hdparmStandby(command, { sysfsRoot: root, limitMs })(disk(name), awake.map(disk)),
    calls: () => (existsSync(record) ? readFileSync(record, 'utf8').trim().split('\n').sort() : []),
  };
}

for (const [what, name, drives] of [
  ['a whole disk', 'fakec', ['fakec']],
  ['a loop device', 'loop90', ['loop90']],
  ['a partition', 'fakea2', ['fakea']],
  ['a symlink', 'by id; $(echo)', ['fakeb']],
  ['an md array', 'md90', ['fakea', 'fakeb']],
  ['dm over a partition of md', 'dm-90', ['fakea', 'fakeb']],
]) {
  test(`each drive under ${what} gets -y once`, async (t) => {
    const { stop, calls } = machine(t);
    await stop(name);
    t.deepEqual(
      calls(),
      drives.map((drive) => `-y /dev/${drive}`),
    );
  });
}

test('nothing is stopped when one drive is shared with an awake disk', async (t) => {
  const { stop, calls } = machine(t);
  await t.throwsAsync(stop('md90', ['fakec', 'fakeb']), {
    message: /md90 shares \/dev\/fakeb with .*, which is awake/,
  });
  t.deepEqual(calls(), []);
  await stop('md90', ['fakec', 'vanished']);
  t.is(calls().length, 2);
});

test("a USB bridge's complaint about sense data is no failure", async (t) => {
  const { stop } = machine(t, 'echo "SG_IO: bad/missing sense data, sb[]:  70 00 05" >&2');
  await t.notThrowsAsync(stop('fakec'));
});

test('a failing hdparm is quoted', async (t) => {
  const script = 'echo " HDIO_DRIVE_CMD(standby) failed: Invalid argument" >&2; echo "SG_IO: sense" >&2; exit 22';
  await t.throwsAsync(machine(t, script).stop('fakec'), {
    message: /-y \/dev\/fakec failed: HDIO_DRIVE_CMD\(standby\) failed: Invalid argument$/,
  });
});

test('a lack of permission is named with its remedy', async (t) => {
  const { stop } = machine(t, 'echo "$2: Permission denied" >&2; exit 13');
  await t.throwsAsync(stop('fakec'), { code: 'EACCES', message: /mount as root/ });
});

test('a missing or unrunnable hdparm is named', async (t) => {
  const { stop, root } = machine(t);
  await t.throwsAsync(stop('fakec', [], join(root, 'absent')), { message: /absent was not found; install hdparm/ });
  await t.throwsAsync(stop('fakec', [], join(root, 'dev/fakea')), { message: /cannot be run/ });
});

test('a hanging hdparm is given up on, even if it ignores SIGTERM', async (t) => {
  const { stop } = machine(t, "trap '' TERM; exec sleep 600", 200);
  await t.throwsAsync(stop('fakec'), { code: 'ETIMEDOUT', message: /gave no answer/ });
});
