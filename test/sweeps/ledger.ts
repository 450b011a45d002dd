// What the pool owes: every file that it acknowledged, less the chunks that the oracle says have no source.
import { DozeError } from '../../layout/base/errors.js';
import { chunkBytes } from '../../journal/format/blob.js';
import { rootId } from '../../journal/api/keys.js';
import { demand } from './case.js';
import { inoAt } from '../support/driven-pool.js';

import { orFault, type Machine } from './machine.js';

type Vanishing = 'by accept_loss' | 'unasked';

interface Entry {
  readonly truth: Buffer;
  /** The numbers of the chunks that need not read. */
  readonly excused: Set<number>;
  /** Another than its name once it has been given up, and undefined if nothing was kept of it. */
  path: string | undefined;
  /** Set if it is newer than every index and record that is left. */
  mayVanish?: Vanishing;
}

const chunksIn = ({ length }: Buffer) => Math.ceil(length / chunkBytes);
const chunkOf = (data: Buffer, nth: number) => data.subarray(nth * chunkBytes, (nth + 1) * chunkBytes);

async function readAll(files, ino, offset: number, bytes: number): Promise<Buffer> {
  const data = Buffer.alloc(bytes);
  for (let done = 0; done < bytes;) {
    const count = await files.read(ino, offset + done, data.subarray(done), { noAtime: true });
    if (count === 0) return data.subarray(0, done);
    done += count;
  }
  return data;
}

/** Undefined if there is no such file. */
export function contentsOf(machine: Machine, path: string): Promise<Buffer | undefined> {
  const { files } = machine.pool;
  return machine.run(async () => {
    const ino = await inoAt(files, path);
    return ino && readAll(files, ino, 0, (await files.getattr(ino)).size);
  });
}

export async function damagedFiles(machine: Machine) {
  return (await machine.ask({ command: 'damaged', first: rootId })).files;
}

/** A healthy pool gives EIO where data of a snapshot has been given up, and lists that snapshot as damaged. */
const isInDamagedSnapshot = ({ pool }: Machine, path: string): boolean =>
  pool.journal.past.snapshotsOf(0).some(({ name, lacksData }) => lacksData && path.startsWith(`.snapshots/${name}/`));

export class Ledger {
  private readonly entries = new Map<string, Entry>();
  hasAcceptedLoss = false;

  constructor(files: ReadonlyMap<string, Buffer>) {
    for (const [name, truth] of files) this.add(name, truth);
  }

  /** The true contents of each file that is left, by its path. */
  get contents(): Map<string, Buffer> {
    return new Map([...this.entries.values()].flatMap(({ path, truth }) => (path ? [[path, truth]] : [])));
  }

  copy(): Ledger {
    const copy = new Ledger(new Map());
    for (const [name, entry] of this.entries) copy.entries.set(name, { ...entry, excused: new Set(entry.excused) });
    copy.hasAcceptedLoss = this.hasAcceptedLoss;
    return copy;
  }

  add(name: string, truth: Buffer): void {
    this.entries.set(name, { truth, excused: new Set(), path: name });
  }

  excuse(isLost: (path: string, nth: number, truth: Buffer) => boolean): void {
    for (const { path, truth, excused } of this.entries.values()) {
      for (let nth = 0; path && nth < chunksIn(truth); nth++)
        if (isLost(path, nth, chunkOf(truth, nth))) excused.add(nth);
    }
  }

  mayVanish(name: string, how: Vanishing = 'by accept_loss'): void {
    this.entries.get(name).mayVanish = how;
  }

  /** The pool has reported the file as lost, and kept what is left of it at `remains`. */
  noteGivenUp(path: string, remains: string | undefined): void {
    const entry = [...this.entries.values()].find((it) => it.path === path);
    const owed = chunksIn(entry.truth) - entry.excused.size;
    demand(entry.excused.size > 0, 'keeps-data', `${path} is given up, but all of it has a source`);
    demand(remains || owed === 0, 'keeps-data', `${path} is deleted, but ${owed} of its chunks have a source`);
    entry.path = remains;
  }

  /** Takes a file out of the books, as it is about to be deleted, and returns its name and contents. */
  strike(path: string): [name: string, truth: Buffer] {
    const [name, { truth }] = [...this.entries].find(([, it]) => it.path === path);
    this.entries.delete(name);
    return [name, truth];
  }

  /** Reads every file, and returns the paths of those that gave an error. */
  async audit(machine: Machine): Promise<string[]> {
    const unreadable: string[] = [];
    await machine.run(async () => {
      for (const [name, entry] of this.entries)
        if (entry.path && !(await this.readsWhole(machine, name, entry)) && !isInDamagedSnapshot(machine, name))
          unreadable.push(entry.path);
    });
    machine.log(`read every file; errors in: ${unreadable.join(' ') || 'none'}`);
    return unreadable;
  }

  /** The same, and the pool must own up to each error. */
  async auditWithList(machine: Machine): Promise<void> {
    const unreadable = await this.audit(machine);
    if (unreadable.length === 0) return;
    const listed = (await damagedFiles(machine)).flatMap(({ names, pastNames }) => [...names, ...(pastNames ?? [])]);
    for (const path of unreadable) demand(listed.includes(path), 'lists-losses', `${path} gives EIO and is not listed`);
    demand(machine.status.health !== 'healthy', 'true-health', `healthy, though ${unreadable[0]} gives EIO`);
  }

  private async readsWhole(machine: Machine, name: string, entry: Entry): Promise<boolean> {
    const { files } = machine.pool;
    const { path, truth, excused } = entry;
    const ino = await orFault(inoAt(files, path));
    demand(!(ino instanceof DozeError), 'keeps-data', `${path} cannot be looked up: ${ino}`);
    const mayBeGone = entry.mayVanish === 'unasked' || (entry.mayVanish && this.hasAcceptedLoss);
    if (!ino && mayBeGone) return this.entries.delete(name);
    // Until the user decides, the pool shows the older state read-only, and says why.
    if (!ino && entry.mayVanish && machine.status.problemDetails.some(({ code }) => code === 'records-damaged'))
      return true;
    demand(ino, this.hasAcceptedLoss ? 'keeps-data' : 'keeps-time', `${path} has vanished`);
    const whole = await orFault(readAll(files, ino, 0, truth.length + 1));
    if (whole instanceof Buffer && whole.equals(truth)) return true;
    for (let nth = 0; nth < chunksIn(truth); nth++) {
      const wanted = chunkOf(truth, nth);
      const found = await orFault(readAll(files, ino, nth * chunkBytes, wanted.length));
      const what = `chunk ${nth} of ${path}`;
      if (found instanceof DozeError) {
        demand(excused.has(nth), 'keeps-data', `${what} has a source, and gives: ${found.message}`);
      } else if (!found.equals(wanted)) {
        const isGap = found.equals(Buffer.alloc(wanted.length));
        demand(isGap && path !== name, 'true-bytes', `${what} reads as ${isGap ? 'zeros' : 'wrong bytes'}`);
        demand(excused.has(nth), 'keeps-data', `${what} had a source, and was given up`);
      }
    }
    demand(whole instanceof DozeError || whole.length === truth.length, 'true-bytes', `${path} has another size`);
    return !(whole instanceof DozeError);
  }
}
