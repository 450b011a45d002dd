// Only stand-ins are run here: a script for hdparm, and a tree of files for sysfs and /dev.
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import test from 'ava';
import { BlockDevices } from '../../layout/system/block-devices.js';
import { hdparmPower } from '../../layout/system/hdparm.js';
import { scratchFolder } from '../support/scratch.js';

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

function machine(t, script = '', limitMs = undefined, sgScript = '') {
  const root = scratchFolder(t);
  for (const folder of ['class/block', 'dev']) mkdirSync(join(root, folder), { recursive: true });
  for (const [place, members] of Object.entries(devices)) {
    const folder = join(root, 'devices', place);
    const isPartition = place.includes('/');
    mkdirSync(isPartition ? folder : join(folder, 'slaves'), { recursive: true });
    if (isPartition) writeFileSync(join(folder, 'partition'), '1');
    mkdirSync(join(folder, 'holders'));
    for (const member of members) {
      symlinkSync(join(root, 'class/block', member), join(folder, 'slaves', member));
      symlinkSync(folder, join(root, 'class/block', member, 'holders', place));
    }
    symlinkSync(folder, join(root, 'class/block', basename(place)));
    writeFileSync(join(root, 'dev', basename(place)), '');
  }
  symlinkSync('fakeb1', join(root, 'dev', 'by id; $(echo)'));
  const program = join(root, 'hd parm');
  const record = join(root, 'calls');
  writeFileSync(program, `#!/bin/sh\necho "$*" >> '${record}'\n${script}\n`, { mode: 0o755 });
  const disk = (name) => ({ path: join(root, 'dev', name), kind: 'device' });
  const sgStart = join(root, 'sg_start');
  writeFileSync(sgStart, `#!/bin/sh\necho "sg $*" >> '${record}'\n${sgScript}\n`, { mode: 0o755 });
  const inUse = [];
  const power = (command) =>
    hdparmPower(command, { devices: new BlockDevices(root, (it) => inUse.includes(it)), sgStart, limitMs });
  return {
    root,
    stop: (name, awake = [], command = program) =>
      power(command).standby(disk(name), awake.map(disk), [name, ...awake].map(disk)),
    ioCount: (name) => power(program).ioCount(disk(name)),
    inUse,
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

const sense = (bytes) => `echo "SG_IO: bad/missing sense data, sb[]:  ${bytes} 00 00" >&2`;

for (const bytes of ['70 00 01', 'f0 00 01', '72 01 05', '00 00 00']) {
  test(`a working bridge's sense data ${bytes} is no failure`, async (t) => {
    const { stop, calls } = machine(t, sense(bytes));
    await stop('fakec');
    t.deepEqual(calls(), ['-y /dev/fakec']);
  });
}

for (const bytes of ['70 00 05', '72 05 01', '70 00 0b']) {
  test(`a drive that rejects the command with ${bytes} is asked in SCSI`, async (t) => {
    const { stop, calls } = machine(t, sense(bytes));
    await stop('fakec');
    t.deepEqual(calls(), ['-y /dev/fakec', 'sg --readonly --pc=3 /dev/fakec']);
  });
}

test('a drive without a standby condition is stopped only if the kernel would start it again', async (t) => {
  const { stop, calls, root } = machine(t, sense('70 00 05'), undefined, '[ "$2" = --stop ]');
  await t.throwsAsync(stop('fakec'), { message: /rejected .* \(sense key 5\), and .*--pc=3 \/dev\/fakec failed/ });
  t.false(calls().join().includes('--stop'));
  const unit = join(root, 'devices/fakec/device/scsi_disk/0:0:0:0');
  mkdirSync(unit, { recursive: true });
  writeFileSync(join(unit, 'allow_restart'), '1\n');
  await stop('fakec');
  t.true(calls().includes('sg --readonly --stop /dev/fakec'));
});

test('a drive is left alone while others hold anything on it', async (t) => {
  const { stop, calls, inUse } = machine(t);
  inUse.push('fakea1', 'fakea2', 'fakeb1', 'md90p1', 'dm-90');
  await t.throwsAsync(stop('fakea1'), { message: /shares \/dev\/fakea with \/dev\/dm-90, which is in use/ });
  t.deepEqual(calls(), []);
  await t.notThrowsAsync(stop('dm-90'));
});

test('the count of I/O is the sectors of the whole drives, which a bare command does not move', (t) => {
  const { ioCount, root } = machine(t);
  for (const drive of ['fakea', 'fakeb'])
    writeFileSync(join(root, 'devices', drive, 'stat'), '   3 0 99 9   4 0 99 9 0\n');
  t.deepEqual(['fakea1', 'md90', 'fakec'].map(ioCount), [198, 396, 0]);
});

test('a failing hdparm is followed by sg_start, and quoted if that fails too', async (t) => {
  const script = 'echo " HDIO_DRIVE_CMD(standby) failed: Invalid argument" >&2; echo "SG_IO: sense" >&2; exit 22';
  await t.notThrowsAsync(machine(t, script).stop('fakec'));
  await t.throwsAsync(machine(t, script, undefined, 'exit 1').stop('fakec'), {
    message: /-y \/dev\/fakec failed: HDIO_DRIVE_CMD\(standby\) failed: Invalid argument, and .*sg_start/,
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

test('a drive is known by what sysfs has of it, and missed when it goes offline or another takes its name', (t) => {
  const { root } = machine(t);
  const devices = new BlockDevices(root);
  const set = (file, text) => {
    mkdirSync(dirname(join(root, 'devices', file)), { recursive: true });
    writeFileSync(join(root, 'devices', file), text, 'latin1');
  };
  const files = {
    'fakea/device/vendor': 'ATA     \n',
    'fakea/device/model': 'WDC WD201KFGX-68\n',
    'fakea/device/vpd_pg80': '\0\x80\0\x28     WD-4711',
    'fakeb/device/model': 'Some NVMe   \n',
    'fakeb/device/serial': 'S123  \n',
  };
  for (const [file, text] of Object.entries(files)) set(file, text);
  t.deepEqual(
    ['fakea1', 'fakeb', 'fakec', 'md90'].map((name) => devices.nameplateOf(join(root, 'dev', name))),
    [{ model: 'WDC WD201KFGX-68', serial: 'WD-4711' }, { model: 'Some NVMe', serial: 'S123' }, undefined, undefined],
  );
  set('fakea/size', '100');
  for (const [file, text] of Object.entries({ 'device/state': 'offline\n', diskseq: '9\n', size: '0\n' })) {
    const hasLeft = devices.watch(join(root, 'dev/fakea1'));
    t.false(hasLeft());
    set(`fakea/${file}`, text);
    t.true(hasLeft(), file);
  }
});
