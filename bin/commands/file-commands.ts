// The commands that take files in a pool: dur, pin and where.
import { lstatSync, readdirSync, type BigIntStats } from 'node:fs';
import { open, type FileHandle } from 'node:fs/promises';
import { resolve } from 'node:path';
import { oDurXattr, pinXattr } from '../../fs/base/types.js';
import type { Placement } from '../../journal/api/pool-admin.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import { removeXattr, setXattr } from '../../native/addon.js';
import { ask } from '../control/client.js';
import { maxInodes, type Results } from '../control/messages.js';
import { mountOnDevice, type Mount } from '../mounts/mount-table.js';
import { table } from '../text/columns.js';
import { O_PATH, pathOfBytes, rawOperands } from '../text/raw-arguments.js';
import { complain, counted, formatBytes, printable, say, textOfName } from '../text/text.js';
import { perform } from './progress.js';

interface Operand {
  /** Leads to the file, and is plain text whatever the file is called. */
  path: string;
  name: string;
  mount: Mount;
  found: BigIntStats;
  /** Of the parts of its tree that could not be looked into. */
  failures: unknown[];
}

interface Walk extends Pick<Operand, 'failures'> {
  device: bigint;
  linked: Set<bigint>;
}

/** One path that fails does not stop the others. Returns the exit code. */
async function forEachFile(paths: string[], act: (operand: Operand) => Promise<void> | void): Promise<number> {
  let exitCode = 0;
  for (const raw of rawOperands(paths)) {
    const name = textOfName(raw);
    let file: FileHandle | undefined;
    try {
      file = await open(pathOfBytes(raw), O_PATH).catch((error: NodeJS.ErrnoException) => {
        throw error.code === 'ENOENT' ? new DozeError('ENOENT', `${name} does not exist`) : error;
      });
      const found = await file.stat({ bigint: true });
      const mount = mountOnDevice(found.dev);
      if (!mount) throw new DozeError('EINVAL', `${name} is not in a dozefs pool`);
      const failures: unknown[] = [];
      await act({ path: `/proc/self/fd/${file.fd}`, name, mount, found, failures });
      if (failures.length > 0)
        throw new DozeError(
          'EIO',
          `left out ${counted(failures.length, 'part')} of ${name} (${messageOf(failures[0])})`,
        );
    } catch (error) {
      complain(messageOf(error).replace(/\/proc\/self\/fd\/\d+/, () => name));
      exitCode = 1;
    } finally {
      await file?.close();
    }
  }
  return exitCode;
}

export function dur(paths: string[], { off }: { off?: boolean }): Promise<number> {
  return forEachFile(paths, ({ path }) => (off ? void removeXattr(path, oDurXattr) : setXattr(path, oDurXattr, '1')));
}

/** Each directory before what is in it, and each regular file once, on the directory's own mount. */
function* filesUnder(folder: Bytes, walk: Walk): Generator<[Bytes, BigIntStats]> {
  const { device, linked, failures } = walk;
  const unlessFailing = <T>(call: () => T): T | undefined => {
    try {
      return call();
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT') failures.push(error);
      return undefined;
    }
  };
  for (const name of unlessFailing(() => readdirSync(pathOfBytes(folder), 'latin1')) ?? []) {
    const path = `${folder}/${name}`;
    const found = unlessFailing(() => lstatSync(pathOfBytes(path), { bigint: true }));
    if (found?.dev !== device || linked.has(found.ino) || !(found.isFile() || found.isDirectory())) continue;
    if (found.isFile() && found.nlink > 1n) linked.add(found.ino);
    yield [path, found];
    if (found.isDirectory()) yield* filesUnder(path, walk);
  }
}

/** The operand, and all under it. */
function* treeOf({ path, found, failures }: Operand): Generator<[Bytes, BigIntStats]> {
  yield [path, found];
  if (found.isDirectory()) yield* filesUnder(path, { device: found.dev, linked: new Set(), failures });
}

export function pin(paths: string[], { off }: { off?: boolean }): Promise<number> {
  return forEachFile(paths, async (operand) => {
    // Only the mount's owner may ask.
    const status = off ? undefined : await ask(operand.mount, { command: 'status' }).catch(() => undefined);
    if (status && !status.landing)
      throw new DozeError(
        'ENOTSUP',
        `the pool of ${operand.name} has no landing device; see dozefs disk add --landing`,
      );
    for (const [path] of treeOf(operand)) {
      const file = await open(pathOfBytes(path), O_PATH);
      try {
        if (off) removeXattr(`/proc/self/fd/${file.fd}`, pinXattr);
        else setXattr(`/proc/self/fd/${file.fd}`, pinXattr, '1');
      } finally {
        await file.close();
      }
    }
  });
}

async function placementsOf(operand: Operand): Promise<Placement[]> {
  const { mount } = operand;
  const totals = new Map<string, Placement>();
  const add = async ([ino, ...more]: number[]): Promise<void> => {
    for (const part of await ask(mount, { command: 'where', ino, more: more.length > 0 ? more : undefined })) {
      const key = [part.absence, ...part.paths].join('\0');
      const { bytes = 0, cachedBytes = 0 } = totals.get(key) ?? {};
      totals.set(key, { ...part, bytes: part.bytes + bytes, cachedBytes: (part.cachedBytes ?? 0) + cachedBytes });
    }
  };
  const batch: number[] = [];
  for (const [, found] of treeOf(operand)) {
    if (!found.isDirectory() && batch.push(Number(found.ino)) === maxInodes) await add(batch.splice(0));
  }
  if (batch.length > 0) await add(batch);
  return [...totals.values()];
}

function verdictOf(placements: Placement[]): string {
  const lacking = placements.filter(({ absence }) => absence === 'lost');
  if (lacking.length > 0)
    return `${lacking.length < placements.length ? 'part of it' : 'it'} is on a missing disk, and cannot be read`;
  if (placements.some(({ absence }) => absence === 'parity'))
    return 'a disk is missing, so reading it takes all the others';
  return placements.some(({ asleep, bytes, cachedBytes = 0 }) => asleep && cachedBytes < bytes)
    ? 'reading it may wake a disk'
    : 'reading it wakes no disk';
}

export function where(paths: string[]): Promise<number> {
  return forEachFile(paths, async (operand) => {
    const placements = await placementsOf(operand);
    const rows = placements.map(({ paths, bytes, cachedBytes, asleep, absence }) => [
      `  ${printable(paths.join(', ')) || '(missing)'}`,
      formatBytes(bytes),
      absence === 'lost' ? 'unreadable' : absence ? 'from parity' : asleep ? 'asleep' : 'awake',
      ...(cachedBytes ? [`${formatBytes(cachedBytes)} also on flash`] : []),
    ]);
    const lines = rows.length > 0 ? table(rows, [1]) : ['  no data on any disk'];
    console.log([`${printable(operand.name)}: ${verdictOf(placements)}`, ...lines].join('\n'));
  });
}

export function move(paths: string[], { to }: { to?: string }): Promise<number> {
  if (to === undefined) throw new DozeError('EINVAL', 'name the disk; the usage is: dozefs move --to DISK PATH...');
  return forEachFile(paths, async (operand) => {
    const inos = [...treeOf(operand)].filter(([, found]) => found.isFile()).map(([, { ino }]) => Number(ino));
    const results: Results['move'][] = [];
    for (let at = 0; at < inos.length; at += maxInodes) {
      const request = { command: 'move', path: resolve(to), inos: inos.slice(at, at + maxInodes) } as const;
      results.push(await perform(operand.mount.mountpoint, request));
    }
    const failure = results.find((it) => it.failure)?.failure;
    if (failure) throw new DozeError('EIO', failure);
    const bytes = results.reduce((sum, it) => sum + it.bytes, 0);
    say(`${operand.name} is on ${to}; ${formatBytes(bytes)} moved.`);
  });
}
