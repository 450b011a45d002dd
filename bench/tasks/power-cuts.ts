// Five writers that note each step which the filesystem has acknowledged, and the check of those notes after a cut.
import { createHash } from 'node:crypto';
import { appendFileSync, constants, existsSync, readFileSync } from 'node:fs';
import { mkdir, open, rename, unlink, type FileHandle } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { O_DUR } from '../../fs/base/types.js';
import { messageOf } from '../../layout/base/errors.js';
import { Random } from '../../test/support/random.js';

const pageBytes = 4096;
const pages = 256;
/** Prime to the count of pages, so that each is written once in a round. */
const pageStride = 97;
const logBytes = 16 << 20;
const versionDigits = 8;
/** Less than a segment, so that rewriting pieces leaves segments for the cleaner. */
const pieceBytes = 64 << 10;
const piecesPerSync = 16;

/** A large file that outlasts the rounds. It is only ever rewritten with the bytes that it has. */
export interface Archive {
  readonly path: string;
  readonly bytes: number;
}

type Step = [kind: keyof typeof checks, path: string, value: number];
type Writer = (home: string, random: Random, archive: Archive) => AsyncGenerator<Step>;

const content = (name: string, bytes: number): Buffer =>
  createHash('shake128', { outputLength: bytes }).update(name).digest();
const version = (nth: number): Buffer =>
  Buffer.concat([Buffer.from(String(nth).padStart(versionDigits, '0')), content(String(nth), 9000)]);
const pageOffset = (nth: number): number => ((nth * pageStride) % pages) * pageBytes;
const piece = (nth: number): Buffer => Buffer.alloc(pieceBytes, content(`piece${nth}`, 61));
const piecesIn = (bytes: number): number[] => [...Array(Math.floor(bytes / pieceBytes)).keys()];

async function storePieces(file: FileHandle, pieces: number[]): Promise<void> {
  for (const nth of pieces) await file.write(piece(nth), 0, pieceBytes, nth * pieceBytes);
  await file.sync();
}

/** Without `data`, it only syncs, which suits a directory. */
async function store(path: string, data?: Buffer): Promise<void> {
  const file = await open(path, data ? 'w' : 'r');
  if (data) await file.writeFile(data);
  await file.sync();
  await file.close();
}

const writers: Record<string, Writer> = {
  async *mail(home, random) {
    for (let nth = 0; ; nth++) {
      const [path, bytes] = [join(home, `m${nth}`), random.pick([0, 1, 900, 4096, 20_000, 300_000, 3_000_000])];
      await store(path, content(basename(path), bytes));
      await store(home);
      yield ['file', path, bytes];
      if (nth % 3 === 0) continue;
      yield ['unsure', path, 0];
      await unlink(path);
      await store(home);
      yield ['gone', path, 0];
    }
  },
  async *editor(home) {
    for (let nth = 1; ; nth++) {
      await store(join(home, 'next'), version(nth));
      await rename(join(home, 'next'), join(home, 'current'));
      await store(home);
      yield ['version', join(home, 'current'), nth];
    }
  },
  async *log(home, random) {
    const [path, all] = [join(home, 'log'), content('log', logBytes)];
    const file = await open(path, constants.O_WRONLY | constants.O_CREAT | constants.O_APPEND | O_DUR);
    await store(home);
    for (let bytes = 0; bytes < logBytes;) {
      bytes += (await file.write(all.subarray(bytes, bytes + random.pick([17, 500, 5000, 70_000])))).bytesWritten;
      await file.datasync();
      yield ['prefix', path, bytes];
    }
  },
  async *archivist(_, random, { path, bytes }) {
    const [file, pieces] = [await open(path, 'r+'), piecesIn(bytes)];
    for (;;) {
      await storePieces(file, random.shuffled(pieces).slice(0, piecesPerSync));
      yield ['archive', path, bytes];
    }
  },
  async *database(home) {
    const path = join(home, 'pages');
    await store(path, Buffer.alloc(pages * pageBytes));
    await store(home);
    const file = await open(path, 'r+');
    for (let nth = 0; ; nth++) {
      await file.write(content(`p${nth}`, pageBytes), 0, pageBytes, pageOffset(nth));
      await file.datasync();
      yield ['pages', path, nth];
    }
  },
};

const checks = {
  unsure: () => true,
  gone: (path) => !existsSync(path),
  file: (path, bytes) => readFileSync(path).equals(content(basename(path), bytes)),
  prefix: (path, bytes) => readFileSync(path).subarray(0, bytes).equals(content('log', bytes)),
  archive(path, bytes) {
    const data = readFileSync(path);
    return piecesIn(bytes).every((nth) => data.subarray(nth * pieceBytes, (nth + 1) * pieceBytes).equals(piece(nth)));
  },
  version(path, least) {
    const data = readFileSync(path);
    const found = Number(data.toString('latin1', 0, versionDigits));
    return found >= least && data.equals(version(found));
  },
  pages(path, last) {
    const data = readFileSync(path);
    // The page after the last was in flight, so it may hold anything.
    for (let nth = Math.max(0, last - pages + 2); nth <= last; nth++) {
      if (
        !data
          .subarray(pageOffset(nth))
          .subarray(0, pageBytes)
          .equals(content(`p${nth}`, pageBytes))
      )
        return false;
    }
    return true;
  },
} satisfies Record<string, (path: string, value: number) => boolean>;

/** Writes it, and then half of it at random, twice, so that the pool's free space lies in pieces. */
export async function makeArchive({ path, bytes }: Archive): Promise<void> {
  const [file, pieces] = [await open(path, 'w'), piecesIn(bytes)];
  await storePieces(file, pieces);
  for (const seed of [1, 2]) await storePieces(file, new Random(seed).shuffled(pieces).slice(pieces.length / 2));
  await file.close();
}

/** Each writer goes on until a call fails. `ledger` lies on another filesystem. */
export async function writeUntilCut(round: { folder: string; ledger: string; seed: number; archive: Archive }) {
  const { folder, ledger, seed, archive } = round;
  await mkdir(folder);
  await store(join(folder, '..'));
  const drive = async ([name, writer]: [string, Writer]): Promise<void> => {
    await mkdir(join(folder, name));
    await store(folder);
    for await (const step of writer(join(folder, name), new Random(seed), archive))
      appendFileSync(ledger, `${JSON.stringify(step)}\n`);
  };
  await Promise.allSettled(Object.entries(writers).map(drive));
}

export const stepsIn = (ledger: string): Step[] =>
  readFileSync(ledger, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line) as Step);

/** A sentence for each file that is not as its last step left it. */
export function checkLedgers({ ledgers }: { ledgers: string[] }): string[] {
  const steps = ledgers.flatMap(stepsIn);
  return [...new Map(steps.map((step) => [step[1], step])).values()].flatMap(([kind, path, value]) => {
    try {
      return checks[kind](path, value) ? [] : `${path} is not as acknowledged (${kind} ${value})`;
    } catch (error) {
      return messageOf(error);
    }
  });
}
