// Real databases, through a killed daemon: each must keep what it acknowledged and pass its own checks.
import { chownSync, existsSync, mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { isRoot, mountedPool, mountTest, run, start, tryRun, until } from '../support/mount.js';

const lastNumberIn = (text) => Number(text.match(/^\d+$/gm)?.at(-1) ?? 0);

/** Starts a program that ends with the pool at the latest. */
function background(pool, program, args, { stopSignal = 'SIGKILL', ...options } = {}) {
  const started = start(program, args, { cwd: '/', limitSeconds: 120, ...options });
  const stop = () => (started.child.kill(stopSignal), started.done);
  pool.beforeDispose(stop);
  return { ...started, stop };
}

// In rollback mode a commit is the journal's deletion, which only EXTRA syncs.
for (const [journalMode, synchronous] of [
  ['wal', 'full'],
  ['delete', 'extra'],
]) {
  mountTest(`SQLite with journal_mode=${journalMode} keeps every commit, and so does a snapshot`, async (t) => {
    const pool = await mountedPool(t);
    await pool.sh('mkdir db; dozefs dur db');
    const database = pool.path('db/app.db');
    const query = (sql) => run('sqlite3', [database, sql]);
    await query(`
      PRAGMA journal_mode=${journalMode};
      CREATE TABLE item(id INTEGER PRIMARY KEY, body BLOB); CREATE INDEX by_body ON item(body);
      CREATE TABLE tally(items); INSERT INTO tally VALUES(0);`);
    await pool.sh('dozefs dur --off db/app.db');
    const transaction = `BEGIN; INSERT INTO item(body) VALUES(randomblob(abs(random() % 9000)));
      UPDATE tally SET items = items + 1; COMMIT; SELECT items FROM tally;`;

    for (let round = 1; round <= 3; round++) {
      const script = `exec sqlite3 -bail -cmd 'PRAGMA synchronous=${synchronous}' "$0" < <(yes "$1")`;
      const writer = background(pool, 'bash', ['-c', script, database, transaction]);
      await until('commits', () => lastNumberIn(writer.output.stdout) >= 300 * round);
      const snapshotted = lastNumberIn(writer.output.stdout);
      await pool.sh(`dozefs snapshot create . ${round}`);
      await pool.kill();
      const acknowledged = lastNumberIn((await writer.done).stdout);
      await pool.mount();
      t.is(await query('PRAGMA integrity_check'), 'ok');
      t.is(await query(`SELECT count(*) = items, items >= ${acknowledged} FROM item, tally`), '1|1');
      const check = `PRAGMA integrity_check; SELECT count(*) = items, items >= ${snapshotted} FROM item, tally`;
      t.is(
        await pool.sh(`cp -a .snapshots/${round}/db copy${round}; sqlite3 copy${round}/app.db '${check}'`),
        'ok\n1|1',
      );
    }
  });
}

/** Debian keeps the server's programs off the PATH. */
function postgresProgram(name) {
  const versions = '/usr/lib/postgresql';
  const newest = existsSync(versions) && readdirSync(versions).sort((a, b) => Number(b) - Number(a))[0];
  return newest ? join(versions, newest, 'bin', name) : name;
}

mountTest('PostgreSQL under pgbench keeps every commit, and a snapshot of it is sound', async (t) => {
  const pool = await mountedPool(t, { size: '1G', options: isRoot ? ['allow_other'] : [] });
  // It refuses to run as root.
  const user = isRoot ? { uid: 65534, gid: 65534 } : { uid: process.getuid(), gid: process.getgid() };
  const sockets = join(pool.folder, 'sockets');
  mkdirSync(sockets, { mode: 0o700 });
  chownSync(sockets, user.uid, user.gid);
  await pool.sh(`install -d -m 700 -o ${user.uid} -g ${user.gid} pg`);

  const env = { PGDATA: pool.path('pg'), PGHOST: sockets, PGPORT: '5432', PGDATABASE: 'postgres', PGUSER: 'test' };
  const options = { ...user, cwd: '/', env };
  const pg = (name, ...args) => run(postgresProgram(name), args, options);
  const query = (sql) => pg('psql', '-XAtc', sql);
  async function startServer() {
    const args = ['-k', sockets, '-c', 'listen_addresses=', '-c', 'wal_init_zero=off', '-c', 'wal_recycle=off'];
    const server = background(pool, postgresProgram('postgres'), args, { ...options, stopSignal: 'SIGQUIT' });
    await until('PostgreSQL', async () => (await tryRun(postgresProgram('pg_isready'), [], options)).status === 0);
    return server;
  }

  await pg('initdb', '--data-checksums', '--auth=trust', '--username=test');
  await pool.sh('dozefs dur pg/pg_wal pg/pg_wal/0*');
  let server = await startServer();
  await pg('pgbench', '--initialize', '--scale=2');

  const committed = async () => Number(await query('SELECT count(*) FROM pgbench_history'));
  async function checkBalances() {
    const sums = ['abalance) FROM pgbench_accounts', 'bbalance) FROM pgbench_branches', 'delta) FROM pgbench_history'];
    t.regex(await query(sums.map((sum) => `SELECT sum(${sum}`).join(' UNION ')), /^-?\d+$/);
  }
  for (let round = 1; round <= 2; round++) {
    const before = await committed();
    const bench = background(pool, postgresProgram('pgbench'), ['--no-vacuum', '--client=4', '--time=100'], options);
    await until('commits', async () => (await committed()) > before + 700);
    await Promise.all([query('CHECKPOINT'), pool.sh(`dozefs snapshot create . ${round}`)]);
    await until('more commits', async () => (await committed()) > before + 1400);
    await pool.kill();
    await server.stop();
    const acknowledged = Number(/actually processed: (\d+)/.exec((await bench.done).stdout)[1]);

    await pool.mount();
    server = await startServer();
    t.true((await committed()) >= before + acknowledged);
    await checkBalances();
  }
  await pg('pg_amcheck', '--install-missing', '--heapallindexed');
  await pg('pg_ctl', 'stop', '--mode=fast');
  await server.done;
  await pool.remount();
  t.regex(await pg('pg_checksums', '--check'), /Bad checksums:\s+0/);

  await pool.sh('dozefs snapshot rollback --yes . 1; rm pg/postmaster.pid');
  await startServer();
  t.true((await committed()) > 700);
  await checkBalances();
  await pg('pg_amcheck', '--install-missing', '--heapallindexed');
});

mountTest('Redis with appendfsync always keeps every write, and its O_DUR data is never copied', async (t) => {
  const pool = await mountedPool(t, { size: '1G' });
  await pool.sh('mkdir -p redis/appendonlydir; dozefs dur redis/appendonlydir');
  const socket = join(pool.folder, 'redis.sock');
  const redis = (...args) => run('redis-cli', ['-s', socket, ...args]);
  async function startServer() {
    const settings = { port: '0', unixsocket: socket, dir: pool.path('redis'), save: '' };
    const args = Object.entries({ ...settings, appendonly: 'yes', appendfsync: 'always' });
    const server = background(
      pool,
      'redis-server',
      args.flatMap(([name, value]) => [`--${name}`, value]),
    );
    await until('Redis', async () => (await redis('ping').catch(() => '')) === 'PONG');
    return server;
  }
  const fill = () => run('redis-benchmark', ['-s', socket, ...'-t set -n 100 -c 4 -r 20 -d 100000'.split(' ')]);

  const server = await startServer();
  await fill();
  await redis('bgrewriteaof');
  await until('the rewrite', async () => /aof_rewrite_in_progress:0/.test(await redis('info', 'persistence')));
  await fill();
  const keys = Number(await redis('dbsize'));

  const counter = background(pool, 'redis-cli', ['-s', socket, '-r', '-1', 'incr', 'counter']);
  await until('increments', () => lastNumberIn(counter.output.stdout) >= 2000);
  const { logs } = await pool.status();
  t.true(logs.oDurBytes >= 100 * 100_000);
  t.is(logs.oDurDrainedBytes, 0);
  await pool.kill();
  await server.stop();
  const acknowledged = lastNumberIn((await counter.stop()).stdout);

  await pool.mount();
  await startServer();
  t.true(Number(await redis('get', 'counter')) >= acknowledged);
  t.is(Number(await redis('dbsize')), keys + 1);
  t.regex(await pool.sh('redis-check-aof redis/appendonlydir/*.manifest'), /All AOF files and manifest are valid/);
  t.is((await pool.status()).logs.oDurDrainedBytes, 0);
});
