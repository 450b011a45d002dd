// The owner of a shelf can tell which drive is missing or ailing, and hears of it while it sleeps.
import test from 'ava';
import { statusText } from '../../bin/commands/status-text.js';
import { bytesOf, callsOf, DrivenPool, quietly } from '../support/driven-pool.js';
import { KiB, MiB } from '../support/simulated-pool.js';

const sizes = Array(7).fill(16 * MiB);
const source = await DrivenPool.create({ sizes, helpers: { parity: 16 * MiB } });
await source.put('file', bytesOf(1, 300 * KiB));
await source.close();

async function shelf(options = {}) {
  const { disks, mount } = source.snapshot();
  for (const disk of disks) {
    const nameplate = { model: 'Big 20', serial: `S-${disk.path}` };
    const whyGone = async () =>
      disk.vanished ? 'has been unplugged' : disk['hasLostName'] ? 'is gone from /dev' : undefined;
    Object.assign(disk, { kind: 'device', nameplate, whyGone });
  }
  return mount({ idleSeconds: 5, ...options });
}

const textOf = ({ status }) =>
  statusText({ ...status, mountpoint: '/srv', pid: 1 }, { colour: false, unicode: false, columns: 500 });
const codesOf = (entries) => entries.map(({ code }) => code);

test('a drive that is missing at a mount is named by the refusal and by status, at later mounts too', async (t) => {
  const pool = await shelf();
  await pool.close();
  const named = /was disk4 \(Big 20, serial S-disk4, 16.8 MB\)/;
  await t.throwsAsync(pool.crashWith({ without: ['disk4'], degraded: false }), { message: named });
  const degraded = await (await pool.crashWith({ without: ['disk4'] })).remount({ degraded: true });
  t.regex(degraded.status.problems[0], named);
  t.regex(textOf(degraded), new RegExp(`^\\(missing\\).*\\n.*\\n  ${named.source}$`, 'm'));
  t.notRegex(textOf(degraded), /link \d/i);
});

test('a long path is broken to fit the screen, unless it is part of a command', async (t) => {
  const { status } = await shelf();
  const path = `/dev/disk/by-id/${'x'.repeat(70)}`;
  const command = `dozefs disk replace /srv ${path}`;
  const text = statusText(
    { ...status, problems: [`${path} has failed; run ${command}`], mountpoint: '/srv', pid: 1 },
    { colour: false, unicode: false, columns: 80 },
  );
  const tooWide = text.split('\n').filter((line) => line.length > 80);
  t.deepEqual(tooWide, [`  ${path}`]);
  t.true(text.replace(/\s/g, '').includes(`${path}hasfailed;run${command.replaceAll(' ', '')}`));
});

test('a drive that is unplugged in its sleep is noticed and named, and can be replaced', async (t) => {
  const pool = await shelf();
  await pool.wait(60_000);
  const calls = callsOf(pool.disks[4]);
  await pool.wait(3_600_000);
  t.is(callsOf(pool.disks[4]), calls);
  pool.disks[4].vanished = true;
  await pool.wait(30_000);
  t.like(pool.status, { health: 'degraded', margin: 0, problemDetails: [{ code: 'disk-failed' }] });
  t.regex(pool.status.problems[0], /^disk4 \(Big 20, serial S-disk4/);
  await pool.run(() => pool.admin.replaceDisk(undefined, pool.blankDisk('new', 16 * MiB), quietly));
  t.deepEqual([pool.status.health, await pool.wrongFiles()], ['healthy', []]);
});

test('a drive that has only lost its name stays in the pool', async (t) => {
  const pool = await shelf();
  pool.disks[4]['hasLostName'] = true;
  await pool.wait(30_000);
  t.deepEqual([codesOf(pool.status.problemDetails), pool.states.disk4], [['disk-unplugged'], 'ok']);
  await t.throwsAsync(
    pool.run(() => pool.admin.closeIfReplaced('disk4')),
    { message: /by another name/ },
  );
  pool.disks[4]['hasLostName'] = false;
  await pool.wait(30_000);
  t.is(pool.status.health, 'healthy');
});

test('SMART is asked only of drives that are awake, and its verdict is a warning', async (t) => {
  const asked = [];
  const smart = async ({ path }) => (
    asked.push(path),
    { passed: path !== 'disk2', pendingSectors: path === 'disk3' ? 8 : 0 }
  );
  const pool = await shelf({ smart });
  await pool.wait(60_000);
  t.deepEqual([pool.status.health, codesOf(pool.status.warnings)], ['healthy', ['smart-failing', 'disk-ailing']]);
  t.regex(textOf(pool), /serial S-disk2, .*SMART FAILED[^]*serial S-disk3, .*8 pending sectors/);
  asked.length = 0;
  await pool.wait(3_600_000);
  t.deepEqual([...new Set(asked)].sort(), ['disk0', 'parity']);
});

test('many repaired errors are a warning until they are cleared, and so is a pool that is nearly full', async (t) => {
  const pool = await DrivenPool.create({ sizes: [32 * MiB, 32 * MiB], format: { mirror: true } });
  await pool.putMany('f', 12, 16 * KiB);
  for (const name of pool.expected.keys()) pool.disks[0].rot(await pool.offsetOf(name));
  await pool.run(() => pool.admin.scrub(quietly));
  t.like(pool.status, { health: 'healthy', warnings: [{ code: 'disk-ailing', remedies: [{ old: 'disk0' }] }] });
  await pool.run(() => pool.admin.clearErrors());
  t.deepEqual(pool.status.warnings, []);
  await t.throwsAsync(pool.putMany('g', 200, 256 * KiB), { code: 'ENOSPC' });
  t.deepEqual(codesOf(pool.status.warnings), ['nearly-full']);
});

test('a pool mounts unasked without its meta device, and says so', async (t) => {
  const pool = await DrivenPool.create({ sizes: [16 * MiB, 16 * MiB], helpers: { meta: 16 * MiB } });
  await pool.put('file', bytesOf(1, 300 * KiB));
  const without = await pool.crashWith({ without: ['meta'], degraded: false });
  t.regex(without.host.warnings.join(), /was meta .* is missing. It is the meta device/);
  t.deepEqual([without.status.health, await without.wrongFiles()], ['degraded', []]);
  await without.run(() => without.admin.removeDisks(['missing'], quietly));
  t.is(without.status.health, 'healthy');
});
