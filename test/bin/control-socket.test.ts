import { once } from 'node:events';
import { chmodSync, existsSync, mkdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import test from 'ava';
import fc from 'fast-check';
import { isPrivateFolder, makeControlFolder, socketPath } from '../../bin/control/folder.js';
import { decodeRequest, encodeMessage, maxRequestBytes } from '../../bin/control/messages.js';
import { ControlServer } from '../../bin/control/server.js';
import { parseMountTable } from '../../bin/mounts/mount-table.js';
import { scratchFolder } from '../support/scratch.js';

const valid = [
  { command: 'status' },
  { command: 'where', ino: 7 },
  { command: 'clean', sort: true },
  { command: 'remove', paths: ['/a', '/b\n"c'], force: true },
  { command: 'add', paths: ['/a'], force: false, sizeBytes: 4096 },
  { command: 'replace', old: '/a', path: '/b', force: true },
];

test('a valid request decodes to itself', (t) => {
  for (const request of valid) t.deepEqual(decodeRequest(Buffer.from(encodeMessage(request))), request);
});

test('absurd requests are refused', (t) => {
  const lines = [
    'null',
    '['.repeat(200_000),
    '{"command":"constructor"}',
    '{"command":"status","__proto__":{}}',
    '{"command":"where","ino":1e300}',
    '{"command":"add","paths":["/a"],"force":"no"}',
    '{"command":"remove","paths":["relative"]}',
    '{"command":"remove","paths":["/a\\u0000"]}',
    JSON.stringify({ command: 'remove', paths: Array(65).fill('/a') }),
    `{"command":"status"}${' '.repeat(maxRequestBytes)}`,
  ];
  for (const line of lines) t.throws(() => decodeRequest(Buffer.from(line)), { code: 'EINVAL' }, line.slice(0, 60));
});

test('fuzzed requests are refused, or have the shape that their command needs', (t) => {
  const base = fc.constantFrom(...valid);
  const field = fc.constantFrom('command', 'ino', 'sort', 'paths', 'path', 'old', 'force', 'sizeBytes');
  const changedField = fc
    .tuple(base, field, fc.jsonValue())
    .map(([request, name, value]) => Buffer.from(JSON.stringify({ ...request, [name]: value })));
  const changedByte = fc.tuple(base, fc.nat(), fc.nat(255)).map(([request, at, byte]) => {
    const line = Buffer.from(JSON.stringify(request));
    line[at % line.length] = byte;
    return line;
  });
  const shapeOf = (value) => (Array.isArray(value) ? `[${[...new Set(value.map(shapeOf))]}]` : typeof value);
  const outcomes = { accepted: 0, refused: 0 };
  const property = fc.property(fc.oneof(changedField, changedByte, fc.uint8Array().map(Buffer.from)), (line) => {
    let request;
    try {
      request = decodeRequest(line);
    } catch (error) {
      outcomes.refused++;
      return error.code === 'EINVAL';
    }
    outcomes.accepted++;
    const model = valid.find(({ command }) => command === request.command);
    return Object.entries(request).every(([name, value]) => shapeOf(value) === shapeOf(model[name]));
  });
  fc.assert(property, { seed: 1, numRuns: 10_000 });
  t.true(outcomes.accepted > 0 && outcomes.refused > 0);
});

test('only a real folder that is ours alone holds sockets', (t) => {
  const root = scratchFolder(t);
  const [open, link, foreign, fresh] = ['open', 'link', 'foreign', 'fresh'].map((name) => join(root, name));
  mkdirSync(open);
  chmodSync(open, 0o755);
  symlinkSync(scratchFolder(t), link);
  mkdirSync(foreign, { mode: 0o700 });
  t.false(isPrivateFolder(foreign, process.getuid() + 1));
  t.throws(() => makeControlFolder([open, link]), { message: /mode 0700/ });
  t.is(makeControlFolder([open, link, fresh]), fresh);
  t.is(statSync(fresh).mode & 0o777, 0o700);
});

async function listening(t, handle, folder = scratchFolder(t)) {
  const server = await ControlServer.bind(folder);
  await server.publish('0:1', handle);
  t.teardown(() => server.close());
  const path = socketPath(folder, '0:1');
  const exchange = async (line) => {
    const socket = connect(path);
    socket.write(line);
    return JSON.parse((await text(socket)).trim().split('\n').at(-1));
  };
  return { server, path, exchange };
}

test('work goes on, and so does the server, when a client leaves', async (t) => {
  let finish;
  const finished = new Promise((resolve) => (finish = resolve));
  const { path, exchange } = await listening(t, async ({ command }, progress) => {
    if (command !== 'scrub') return 'alive';
    progress('first', 0, 1);
    await left;
    for (let step = 0; step < 100; step++) await new Promise((next) => setImmediate(next, progress(`${step}`, 0, 1)));
    finish();
    return null;
  });
  const client = connect(path);
  const left = once(client, 'close');
  client.on('data', () => client.destroy()).write(encodeMessage({ command: 'scrub' }));
  await finished;
  t.deepEqual(await exchange(encodeMessage({ command: 'status' })), { result: 'alive' });
});

test('an endless or malformed request gets a refusal', async (t) => {
  const { exchange } = await listening(t, async () => t.fail());
  t.regex((await exchange('x'.repeat(maxRequestBytes + 1))).error, /too long/);
  t.regex((await exchange('hello\n')).error, /not JSON/);
});

test('the kernel knows the socket by its name, so that no cleaner takes it for stale', async (t) => {
  const { path } = await listening(t, async () => null);
  t.true(readFileSync('/proc/net/unix', 'utf8').includes(` ${path}\n`));
});

test("a daemon that is closing leaves its successor's socket alone", async (t) => {
  const folder = scratchFolder(t);
  const old = await listening(t, async () => 'old', folder);
  const next = await listening(t, async () => 'next', folder);
  await old.server.close();
  t.deepEqual(await next.exchange(encodeMessage({ command: 'status' })), { result: 'next' });
  await next.server.close();
  t.false(existsSync(next.path));
});

test('the mount table gives the owner and device of a mount with an awkward path', (t) => {
  const table =
    '29 1 254:0 / / rw - ext4 /dev/vda rw\n' +
    '41 29 0:52 / /a\\040b\\012c\\134 rw,nosuid shared:7 master:2 - fuse.dozefs /x.img rw,user_id=1000,group_id=5\n';
  t.deepEqual(parseMountTable(table), [
    { mountpoint: '/', device: '254:0', ownerUid: 0, isDozefs: false, words: ['rw'] },
    {
      mountpoint: '/a b\nc\\',
      device: '0:52',
      ownerUid: 1000,
      isDozefs: true,
      words: ['nosuid', 'rw', 'user_id=1000', 'group_id=5'],
    },
  ]);
});
