import test from 'ava';
import { spawn } from 'node:child_process';
import { randomFillSync } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { openFileDisk } from '../../layout/system/file-disk.js';
import { allocateAligned } from '../../native/addon.js';

const imageBytes = 1 << 20;

function makeImage(t) {
  const folder = mkdtempSync(join(tmpdir(), 'dozefs-disk-'));
  t.teardown(() => rmSync(folder, { recursive: true }));
  const path = join(folder, 'image');
  writeFileSync(path, '');
  truncateSync(path, imageBytes);
  return path;
}

test('calls run in the order they are made, and close waits for them', async (t) => {
  const disk = await openFileDisk(makeImage(t));
  t.like(disk, { kind: 'image', sizeBytes: imageBytes });
  const written = Array.from({ length: 50 }, () => randomFillSync(allocateAligned(8192)));
  const read = written.map(() => allocateAligned(8192));
  const calls = written.flatMap((data, i) => [disk.write(4096, data), disk.read(4096, read[i])]);
  await Promise.all([...calls, disk.flush(), disk.close()]);
  t.deepEqual(read, written);
  await t.throwsAsync(disk.flush(), { code: 'EBADF' });
});

test('an image has one user at a time, but its label can always be read', async (t) => {
  const path = makeImage(t);
  const first = await openFileDisk(path);
  await t.throwsAsync(openFileDisk(path, { readOnly: true }), { code: 'EBUSY', message: /image is in use/ });
  await (await openFileDisk(path, { readOnly: true, exclusive: false })).close();
  const waiting = openFileDisk(path, { waitMs: 10_000 });
  setTimeout(() => first.close(), 50);
  await (await waiting).close();
});

test('a transfer that cannot be whole fails and names the disk', async (t) => {
  const path = makeImage(t);
  const disk = await openFileDisk(path);
  await t.throwsAsync(disk.write(imageBytes, allocateAligned(4096)), { code: 'EIO', message: /image ends at/ });
  truncateSync(path, 4096);
  await t.throwsAsync(disk.read(0, allocateAligned(8192)), { code: 'EIO', message: /image at byte 0: it has shrunk/ });
  await disk.close();
});

test('what is not a disk is refused', async (t) => {
  const path = makeImage(t);
  await t.throwsAsync(openFileDisk(`${path}2`), { code: 'ENOENT', message: /image2 does not exist/ });
  await t.throwsAsync(openFileDisk(dirname(path)), { message: /neither a block device nor an image/ });
});

test('opening a disk that does not answer has a deadline', async (t) => {
  const path = makeImage(t);
  // A lease whose holder ignores the kernel's request makes an open wait, as a hung drive does.
  const script = `import fcntl, signal, sys
signal.signal(signal.SIGIO, signal.SIG_IGN)
held = open(sys.argv[1])
fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_RDLCK)
print(flush=True)
sys.stdin.read()`;
  const holder = spawn('python3', ['-c', script, path]);
  await once(holder.stdout, 'data');
  await t.throwsAsync(openFileDisk(path, { limitMs: 100 }), { code: 'EIO', message: /has not answered/ });
  holder.stdin.end();
  await (await openFileDisk(path, { waitMs: 10_000 })).close();
});
