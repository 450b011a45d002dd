// Reads a recovered pool into the model's terms, and audits it.
import assert from 'node:assert/strict';
import { isRegular } from '../../fs/base/modes.js';
import type { Ino } from '../../fs/base/types.js';
import { sleep } from '../../layout/base/host.js';
import type { SimulatedPool } from '../support/simulated-pool.js';
import { auditSpace } from '../support/space-audit.js';
import { findLeaks, walk, type Walk } from '../support/walk.js';
import type { Found } from './model.js';
import { newNode, type Node } from './tree.js';
import { auditHistory } from '../support/history-audit.js';
import { snapshotsOf } from './past.js';

/** Time enough for the deletions that a crash interrupted. */
const settleMs = 60_000;

/** Access times make a recovered pool write. Those of all the files of a large one would take hundreds of checkpoints. */
const maxTouchedFiles = 24;
const filesRead = new WeakMap<object, number>();

export async function readWhole({ files }: SimulatedPool, ino: Ino, size: number): Promise<Buffer> {
  filesRead.set(files, (filesRead.get(files) ?? 0) + 1);
  const noAtime = filesRead.get(files) > maxTouchedFiles;
  const data = Buffer.allocUnsafe(size).fill(0xa5);
  for (let done = 0; done < size;) {
    const count = await files.read(ino, done, data.subarray(done), { noAtime });
    assert(count > 0, `file ${ino} is as long as its size`);
    done += count;
  }
  return data;
}

export type Reader = (ino: Ino, size: number) => Promise<Buffer | undefined> | undefined;

export async function inspect(
  pool: SimulatedPool,
  read: Reader = (ino, size) => readWhole(pool, ino, size),
): Promise<Found> {
  const { volumes } = pool.files;
  for (const volume of pool.journal.past.volumes) await volumes.rewinder.settled(volume);
  while (pool.journal.owner.deleting()) await pool.journal.owner.deleting();
  const walked = await walk(pool.journal);
  const snapshots = snapshotsOf(pool).map(({ id, name }): [Ino, string] => [id, name]);
  const found: Found = { nodes: nodesOf(walked), sizes: new Map(), data: new Map(), snapshots };
  for (const [ino, { inode }] of walked.named) {
    if (!isRegular(inode.mode)) continue;
    found.sizes.set(ino, inode.size);
    const data = await read(ino, inode.size);
    if (data) found.data.set(ino, data);
  }
  if (!pool.journal.readOnly || pool.journal.engine.chain.failure) await audit(pool, walked);
  return found;
}

/** A pool that has been healed reads whole, and still has each file that could be read `before`. */
export async function checkSurvivors(pool: SimulatedPool, before: Found): Promise<void> {
  const { data } = await inspect(pool);
  for (const [ino, bytes] of before.data) assert(data.get(ino)?.equals(bytes), `file ${ino} has survived the healing`);
}

async function audit(pool: SimulatedPool, shown: Walk): Promise<void> {
  const { journal, host, files } = pool;
  let walked = shown;
  if (files.inodes.volumes.frozen.size > 0) {
    await files.volumes.thawAll();
    walked = await walk(journal);
    assert.deepEqual(nodesOf(walked), nodesOf(shown), 'a volume that thaws stays as callers saw it');
  }
  if (findLeaks(walked).length > 0) {
    await sleep(host.clock, settleMs);
    assert.deepEqual(findLeaks(await walk(journal)), []);
  }
  assert.deepEqual(await auditSpace(journal), []);
  if (walked.hasHistory && !journal.readOnly) assert.deepEqual(await auditHistory(pool), []);
}

function nodesOf({ named }: Walk): Map<Ino, Node> {
  const nodes = new Map<Ino, Node>();
  for (const [ino, { inode, target, xattrs }] of named) {
    nodes.set(ino, { ...newNode(ino, inode.mode, inode.uid, target), nlink: inode.nlink, xattrs });
  }
  for (const [ino, { links }] of named) {
    for (const [name, link] of links) nodes.get(ino)!.entries.set(name, nodes.get(link.ino)!);
  }
  return nodes;
}
