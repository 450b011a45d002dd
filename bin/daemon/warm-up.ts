// V8 optimizes code only once it has run a while, and compiling then takes a core from the first users of a mount.
// So the daemon first works a small pool in memory, while it waits for the real disks.
import { constants } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { FileSystem } from '../../fs/filesystem.js';
import { rootId } from '../../journal/api/keys.js';
import { formatPool } from '../../journal/mkfs.js';
import { openJournal } from '../../journal/open.js';
import type { Host } from '../../layout/base/host.js';
import type { Disk } from '../../layout/disk/disk.js';

const diskBytes = 64 << 20;
const settings = { idleSeconds: 0, cacheBytes: 1 << 20, bufferBytes: 4 << 20 };
const rounds = 6;
const filesPerRound = 300;
const syncEvery = 8;
const caller = { uid: 0, gid: 0, umask: 0 };
const data = Buffer.alloc(10_000);

function diskInMemory(host: Host): Disk {
  const bytes = host.allocate(diskBytes);
  return {
    ...{ path: 'memory', kind: 'image', sizeBytes: diskBytes, flush: () => nextTurn(), close: () => nextTurn() },
    read: (offset, into) => nextTurn(void bytes.copy(into, 0, offset)),
    write: (offset, from) => nextTurn(void from.copy(bytes, offset)),
  };
}

async function work(files: FileSystem, round: number): Promise<void> {
  const { ino: folder } = await files.mkdir(rootId, String(round), 0o755, caller);
  for (let nth = 0; nth < filesPerRound; nth++) {
    const name = `file${nth}`;
    await files.getattr(folder);
    await files.lookup(folder, name);
    const { attributes, handle } = await files.create(folder, name, 0o644, constants.O_WRONLY, caller);
    const { ino, mtime } = attributes;
    files.retain(ino);
    await files.getxattr(ino, 'security.capability');
    const part = data.subarray(0, nth % 4 === 0 ? data.length : 1000);
    await files.write(handle, 0, part);
    await files.write(handle, part.length, part.subarray(0, 500));
    if (nth % syncEvery === 0) await files.fsync(ino);
    await files.setattr(ino, { mtime });
    files.offerForCache(ino, 0, data);
    files.release(handle);
  }
  await files.syncAll();
}

async function readAndRemove(files: FileSystem, round: number): Promise<void> {
  const folder = (await files.lookup(rootId, String(round)))!.ino;
  for (const { name, ino } of await files.readdirPlus(folder, 2, filesPerRound)) {
    await files.lookup(folder, name);
    files.retain(ino);
    const handle = await files.open(ino, constants.O_RDONLY);
    await files.read(ino, 0, data, { forCache: true });
    files.release(handle);
    await files.unlink(folder, name);
    files.forget(ino, 2);
  }
}

export async function warmUp(host: Host): Promise<void> {
  const disks = [diskInMemory(host)];
  await formatPool(disks, {}, host);
  const journal = await openJournal(disks, settings, host);
  const files = await FileSystem.open(journal, host.clock, { atime: false });
  for (let round = 0; round < rounds; round++) {
    await work(files, round);
    await journal.engine.checkpointer.request();
    await readAndRemove(files, round);
  }
  await files.close();
  await journal.admin.close();
}
