// Units that stay open, conflict, abort and carry much data, with a crash of a copy after writes.
// Each moves an amount between two accounts and adds a receipt, so any whole state has a known sum.
import assert from 'node:assert/strict';
import { OpenPool } from '../../fs/library/pool.js';
import { sleep } from '../../layout/base/host.js';
import { bytesOf } from '../support/driven-pool.js';
import { settle } from '../support/ordeals.js';
import type { Random } from '../support/random.js';
import { KiB, MiB, root, type SimulatedPool } from '../support/simulated-pool.js';
import { findLeaks, walk } from '../support/walk.js';

const accounts = [0, 1, 2, 3].map((nth) => `units/account${nth}`);
const opening = 1000;
const crashChance = 0.08;

const libraryOf = ({ files }: SimulatedPool) => new OpenPool(files, root, async () => {});

/** Every part of an account says what its balance is. */
function statementOf(balance: number, bytes: number): Buffer {
  const statement = Buffer.from(bytesOf(balance, bytes));
  statement.writeUInt32LE(balance);
  return statement;
}

async function balanceOf(tree, path: string): Promise<number> {
  const data = await tree.readFile(path);
  assert(data.equals(statementOf(data.readUInt32LE(), data.length)), `${path} is all of one unit`);
  return data.readUInt32LE();
}

async function check(pool: SimulatedPool, promised: string[], refused: string[]): Promise<void> {
  const library = libraryOf(pool);
  const expected = accounts.map(() => opening);
  const receipts = await library.readdir('units/receipts');
  for (const name of receipts) {
    const [from, to, amount] = JSON.parse(await library.readFile(`units/receipts/${name}`, 'utf8'));
    [expected[from], expected[to]] = [expected[from] - amount, expected[to] + amount];
  }
  assert.deepEqual(await Promise.all(accounts.map((path) => balanceOf(library, path))), expected);
  assert(
    promised.every((name) => receipts.includes(name)),
    'a unit that was synced is there',
  );
  assert(!refused.some((name) => receipts.includes(name)), 'a unit that was aborted or refused is not');
  if (pool.journal.readOnly) return;
  await sleep(pool.host.clock, 60_000);
  await settle(pool);
  assert.deepEqual(findLeaks(await walk(pool.journal)), []);
}

/** It runs the clock itself. `crash` mounts a copy of the disks. */
export async function drawUnits(
  pool: SimulatedPool,
  random: Random,
  crash: (random: Random) => Promise<SimulatedPool>,
): Promise<void> {
  const library = libraryOf(pool);
  const { clock } = pool.host;
  const mostBytes = Math.min(3 * MiB, Math.floor(pool.journal.space().freeBytes / 24));
  if (mostBytes < 16 * KiB) return;
  const [promised, refused] = [[], []];
  const sizeOf = (): number => 4 + random.size(random.chance(0.3) ? mostBytes : 8 * KiB);

  async function transfer(name: string): Promise<void> {
    const unit = library.begin();
    const [from, to] = random.shuffled([...accounts.keys()]);
    const amount = random.between(1, 9);
    await unit.writeFile(`units/receipts/${name}`, JSON.stringify([from, to, amount]));
    for (const [path, change] of [
      [accounts[from], -amount],
      [accounts[to], amount],
    ] as const) {
      const old = await unit.readFile(path);
      await sleep(clock, random.size(300));
      // What a unit reads after it has lost a conflict may be anything.
      const balance = Math.abs((old.length < 4 ? 0 : old.readUInt32LE() % (2 * opening)) + change);
      const how = random.pick(['in place', 'emptied', 'renamed']);
      const statement = statementOf(balance, how === 'in place' ? Math.max(4, old.length) : sizeOf());
      await unit.writeFile(how === 'renamed' ? `units/${name}` : path, statement, {
        flag: how === 'in place' ? 'r+' : 'w',
      });
      if (how === 'renamed') await unit.rename(`units/${name}`, path);
    }
    const ended = random.chance(0.2) ? unit.abort().then(() => false) : unit.end().then(() => true);
    if (!(await ended.catch((error) => (assert.equal(error.code, 'EAGAIN', error.stack), false)))) refused.push(name);
    else if (random.chance(0.5)) await library.sync().then(() => promised.push(name));
  }

  await pool.run(async () => {
    await library.mkdir('units/receipts', { recursive: true });
    for (const path of accounts) await library.writeFile(path, statementOf(opening, sizeOf()));
    await library.sync();
  });
  let isDue = false;
  for (const disk of pool.disks) disk.onWrite = () => void (isDue ||= random.chance(crashChance));
  clock.betweenSteps = () => {
    if (!isDue) return undefined;
    isDue = false;
    return crash(random.split()).then((copy) => copy.run(() => check(copy, promised, refused)));
  };
  const teller = async (nth: number): Promise<void> => {
    for (let turn = 0; turn < 4; turn++) await transfer(`${nth}-${turn}`);
  };
  await pool.run(() => Promise.all([0, 1, 2].map(teller)));
  clock.betweenSteps = undefined;
  await pool.run(() => check(pool, promised, refused));
}
