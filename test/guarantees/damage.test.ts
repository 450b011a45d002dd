// One bad sector costs at most the file data in it, and a structure that is forged or absurd gets a clear refusal.
import test from 'ava';
import { firstJournalKind, numberedKey, rootId, tablesId } from '../../journal/api/keys.js';
import {
  blobBytesOf,
  dataAddressOf,
  decodeBlobHeader,
  encodeBlobHeader,
  maxBlobDataBytes,
} from '../../journal/format/blob.js';
import { decodePiece, encodeExtent, extentKey } from '../../journal/format/extent.js';
import { encodeNode, Node } from '../../journal/format/node.js';
import { decodeHeader, decodeMetadata, encodeMetadata, recordMagic } from '../../journal/format/record.js';
import { DozeError } from '../../layout/base/errors.js';
import { Packer } from '../../layout/base/packing.js';
import { blockBytes, floorToBlock } from '../../layout/disk/disk.js';
import { anchorMagic, decodeAnchor, encodeAnchor } from '../../layout/format/anchor.js';
import { Envelopes } from '../../layout/format/envelope.js';
import { planGeometry } from '../../layout/format/geometry.js';
import { decodeLabel, encodeLabel, labelOffsets } from '../../layout/format/label.js';
import { encodePointer } from '../../layout/format/pointer.js';
import { crc32c } from '../../native/addon.js';
import { bytesOf, diskOffsetOf, DrivenPool, quietly, trace } from '../support/driven-pool.js';
import { Random } from '../support/random.js';
import { KiB, MiB, root } from '../support/simulated-pool.js';

/** Has an index of two levels, data in segments and logs, and records to replay, one of them with overflow. */
async function furnished() {
  const pool = await DrivenPool.create({ sizes: [16 * MiB], options: { loggedWriteBytes: 10 * KiB, cacheBytes: 0 } });
  const symlinks = async (names) => {
    for (const name of names) await pool.run(() => pool.files.symlink(rootId, name, name.repeat(3000), root));
  };
  await symlinks('abcdef');
  await pool.put('bulk', bytesOf(1, 13 * KiB));
  await pool.put('logged', bytesOf(2, 9 * KiB));
  await pool.run(() => pool.engine.checkpointer.request());
  const calls = trace(pool.disks[0]);
  await symlinks('gh');
  await pool.put('tiny', bytesOf(3, 100));
  await pool.put('replayed', bytesOf(4, 9 * KiB));
  await pool.put('bulk', bytesOf(5, 11 * KiB), { at: 13 * KiB });
  // The periodic commit vouches for the last record.
  await pool.wait(5000);
  const extents = new Map();
  for (const name of pool.expected.keys()) extents.set(name, await pool.extentsOf(name));
  return { pool, extents, firstRecord: calls[0].offset };
}

const [crashed, unmounted] = [await furnished(), await furnished()];
await unmounted.pool.close();

for (const [state, { pool: source, extents }] of Object.entries({ 'a crash': crashed, 'an unmount': unmounted })) {
  const disk = source.disks[0];
  const blocks = disk.writtenBlocks().filter((offset) => disk.peek(offset).some((byte) => byte !== 0));
  const ownersOf = (from, to) =>
    [...extents.keys()].filter((name) =>
      extents.get(name).some(({ blob }) => {
        const start = diskOffsetOf(dataAddressOf(blob));
        return start < to && from < start + blob.length;
      }),
    );
  const blobEdges = [...extents.values()].flat().flatMap(({ blob }) => {
    const start = diskOffsetOf(blob.address);
    return [start + 1, start + 23, start + blobBytesOf(blob) - 1];
  });

  for (const [damage, places, span] of [
    ['breakSector', blocks, blockBytes],
    ['rot', [...blocks.map((offset) => offset + 30), ...blobEdges], 1],
  ]) {
    test(`after ${state}, ${damage} at any one place costs at most the file data there`, async (t) => {
      t.true(blocks.length > 35);
      for (const place of places) {
        const { disks, mount } = source.snapshot();
        disks[0][damage](place);
        const pool = await mount();
        const owners = ownersOf(place, place + span);
        const lost = owners.map((name) => `${name}: EIO`);
        const { damaged, damagedNodes } = await pool.run(async () => {
          t.deepEqual(await pool.wrongFiles(), lost, `at ${place}`);
          for (const name of 'abcdefgh') t.is(await pool.files.readlink(await pool.inoOf(name)), name.repeat(3000));
          await pool.admin.clean(false, quietly);
          return pool.admin.scrub(quietly);
        });
        t.deepEqual(
          [damaged.length, damagedNodes, pool.status.health],
          [owners.length, 0, owners.length > 0 ? 'degraded' : 'healthy'],
          `at ${place}`,
        );
        t.deepEqual(await pool.faults(), lost, `at ${place}`);
      }
    });
  }
}

test('a damaged chunk leaves the rest of its file readable, and can be overwritten', async (t) => {
  const pool = await unmounted.pool.crash();
  const [{ blob }] = unmounted.extents.get('bulk');
  pool.disks[0].rot(diskOffsetOf(dataAddressOf(blob)) + 5000);
  await t.throwsAsync(pool.get('bulk', 4096, 1), { code: 'EIO', message: /disk0.*scrub/ });
  t.deepEqual(await pool.get('bulk', 0, 4096), pool.expected.get('bulk').subarray(0, 4096));
  t.deepEqual(await pool.get('bulk', 8192), pool.expected.get('bulk').subarray(8192));
  await pool.put('bulk', bytesOf(9, 4096), { at: 4096 });
  t.deepEqual(await pool.faults(), []);
});

test('a log that holds damaged data does not keep the others from being drained', async (t) => {
  const source = await DrivenPool.create();
  await source.put('damaged', bytesOf(1, KiB));
  const pool = await source.remount();
  const [{ blob }] = await pool.extentsOf('damaged');
  pool.disks[0].breakSector(diskOffsetOf(dataAddressOf(blob)));
  for (let nth = 0; nth < 120; nth++) {
    await pool.put(`mail${nth}`, bytesOf(nth, 60 * KiB));
    await pool.wait(300);
  }
  t.true(pool.status.logs.loggedBytes > 2 * pool.status.logs.totalBytes);
  t.regex(pool.host.warnings.join(), /^A log on disk0 cannot be drained[^,]*,[^,]*$/);
  t.deepEqual(await pool.faults(), ['damaged: EIO']);
});

const absurd = [0, 1, 127, 4096, 2 ** 17, 2 ** 20, 2 ** 31, 2 ** 32, 2 ** 47, 2 ** 53 - 1, 2 ** 55];

/** Changes a byte, cuts the end off, or swaps one packed number for an absurd one. */
function mutated(random, bytes, within = bytes.length) {
  const at = random.below(Math.min(within, bytes.length));
  const kind = random.below(8);
  if (kind === 0) return bytes.slice(0, at);
  if (kind < 4) return bytes.slice(0, at) + String.fromCharCode(random.below(256)) + bytes.slice(at + 1);
  let end = at;
  while (bytes.charCodeAt(end++) >= 128);
  return bytes.slice(0, at) + new Packer().uint(random.pick(absurd)).take() + bytes.slice(end);
}

const blockOf = (bytes) => Buffer.concat([Buffer.from(bytes, 'latin1')], blockBytes);
const { engine } = crashed.pool;
const envelopes = new Envelopes(engine.chain.pool.key);
const usageKey = numberedKey(tablesId, firstJournalKind + 1, 0);
const sound = {
  label: crashed.pool.disks[0].peek(0).toString('latin1', 0, 512),
  anchor: encodeAnchor(engine.anchors.inForce),
  header: envelopes.open(recordMagic, crashed.pool.disks[0].peek(crashed.firstRecord)).body,
  extent: encodeExtent(crashed.extents.get('bulk')[0]),
  usage: engine.index.get(usageKey),
};

function forgedLabel(random) {
  const block = blockOf(sound.label.slice(0, 12) + mutated(random, sound.label.slice(12), 120));
  block.writeUInt32LE(crc32c(block, 12, 512), 8);
  return block;
}

function sealed(magic, body) {
  const block = Buffer.alloc(blockBytes);
  envelopes.seal(magic, body, block);
  return block;
}

function nodeBlock(level, entries) {
  const block = Buffer.alloc(blockBytes);
  encodeNode(level, entries, block);
  return block;
}

const metadata = encodeMetadata({
  entries: new Map([
    ['kept', 'value'],
    ['gone', null],
  ]),
  usage: [{ link: 0, area: 1, liveBytes: 5000, oDurBytes: 0, cursor: 0 }],
});
const children = [...'abc'].map((key) => ({ key, value: encodePointer({ ...engine.index.tree.root, level: 0 }) }));

for (const [what, decode] of Object.entries({
  label: (random) => decodeLabel(forgedLabel(random), 'disk'),
  anchor: (random) => decodeAnchor(mutated(random, sound.anchor)),
  'record header': (random) => decodeHeader(sealed(recordMagic, mutated(random, sound.header, 50)), envelopes),
  'record body': (random) => decodeMetadata(mutated(random, metadata)),
  extent: (random) => decodePiece({ key: extentKey(rootId, 13 * KiB), value: mutated(random, sound.extent) }),
  node(random) {
    const node = new Node({ level: 1 }, blockOf(mutated(random, nodeBlock(1, children).toString('latin1'), 60)));
    for (let nth = 0; nth < node.count; nth++) node.childAt(Math.max(0, node.floor(node.keyAt(nth))));
  },
})) {
  test(`a mutated ${what} is decoded or refused, never a crash`, (t) => {
    const random = new Random(1);
    let refusals = 0;
    for (let round = 0; round < 1000; round++) {
      try {
        decode(random);
      } catch (error) {
        if (!(error instanceof DozeError)) throw error;
        refusals++;
      }
    }
    t.true(refusals > 50 && refusals < 1000);
  });
}

test('a blob header passes only unchanged, where it was written, and with a length that can be', (t) => {
  const headerOf = (length, offset = 0) => {
    const bytes = Buffer.alloc(22);
    encodeBlobHeader({ list: 7, offset, length }, 8192, bytes, 0);
    return bytes;
  };
  t.deepEqual(decodeBlobHeader(headerOf(5), 8192), { list: 7, offset: 0, length: 5 });
  t.is(decodeBlobHeader(headerOf(5), 4096), undefined);
  for (const bytes of [headerOf(0), headerOf(maxBlobDataBytes + 1), headerOf(1, 2 ** 52)]) {
    t.is(decodeBlobHeader(bytes, 8192), undefined);
  }
  for (let bit = 0; bit < 22 * 8; bit++) {
    const bytes = headerOf(5);
    bytes[bit >> 3] ^= 1 << (bit & 7);
    t.is(decodeBlobHeader(bytes, 8192), undefined);
  }
});

/** Mounts and uses a pool. Each step works or fails with an errno; a hang or a broken assertion throws. */
async function exercise(mount) {
  const errors = [];
  const step = (work) =>
    work().catch((error) => {
      if (!(error instanceof DozeError) || /\n\s+at /.test(error.message)) throw error;
      errors.push(error);
    });
  const pool = await step(mount);
  if (!pool) return errors;
  for (const name of pool.expected.keys()) await step(() => pool.get(name));
  await step(() => pool.run(() => pool.admin.scrub(quietly)));
  await step(() => pool.put('bulk', bytesOf(1, 20 * KiB)));
  await step(() => pool.run(() => pool.admin.clean(true, quietly)));
  await step(() => pool.close());
  return errors;
}

const anchorOffsets = crashed.pool.disks[0]
  .writtenBlocks()
  .filter((offset) => envelopes.open(anchorMagic, crashed.pool.disks[0].peek(offset)));

/** The disk with some blocks replaced. */
async function forge(blocks) {
  const { host, disks, mount } = crashed.pool.snapshot();
  for (const [offset, block] of blocks) await host.clock.run(disks[0].write(offset, block));
  return mount;
}

/** The disk after a checkpoint has stored an entry that the engine would never write. */
async function withEntry(key, value) {
  const pool = await crashed.pool.crash();
  const checkpoint = () => pool.run(() => pool.engine.checkpointer.request());
  await checkpoint();
  pool.engine.index.recent.set(key, value);
  await checkpoint();
  return pool.snapshot().mount;
}

const [bulk] = crashed.extents.get('bulk');
const everywhere = (offsets, block) => offsets.map((offset) => [offset, block]);

for (const [what, forged] of Object.entries({
  label: (random) => forge(everywhere(labelOffsets(16 * MiB), forgedLabel(random))),
  anchor: (random) => forge(everywhere(anchorOffsets, sealed(anchorMagic, mutated(random, sound.anchor)))),
  record(random) {
    const offsets = [crashed.firstRecord, crashed.firstRecord + blockBytes];
    return forge(everywhere(offsets, sealed(recordMagic, mutated(random, sound.header, 80))));
  },
  extent: (random) => withEntry(extentKey(bulk.blob.list, bulk.end), mutated(random, sound.extent)),
  'usage table': (random) => withEntry(usageKey, mutated(random, sound.usage, 16)),
})) {
  test(`a pool with a forged ${what} works or says why not`, async (t) => {
    let refused = 0;
    for (let seed = 0; seed < Number(process.env.DOZEFS_FUZZ_SEEDS ?? 25); seed++) {
      const errors = await exercise(await forged(new Random(seed))).catch((error) => {
        t.fail(`seed ${seed}: ${error.stack}`);
        return [];
      });
      if (errors.length > 0) refused++;
    }
    t.true(refused > 3);
  });
}

test('a label that disagrees with the anchor about its link is refused', async (t) => {
  const label = decodeLabel(crashed.pool.disks[0].peek(0), 'disk0');
  const geometry = planGeometry(1, 16 * MiB, { logBytes: 256 * KiB });
  for (const difference of [{ number: 5 }, { geometry }]) {
    const block = Buffer.alloc(blockBytes);
    encodeLabel({ ...label, link: { ...label.link, ...difference } }, block);
    const mount = await forge(everywhere(labelOffsets(16 * MiB), block));
    await t.throwsAsync(mount(), { code: 'EINVAL', message: /label of disk0/ });
  }
});

test('an extent that runs off the end of the disk gives EIO', async (t) => {
  const { geometry } = engine.chain.head;
  const address = geometry.startOf(geometry.areas - 1) + geometry.segmentBytes - 100;
  const blob = { ...bulk.blob, address, length: maxBlobDataBytes };
  const errors = await exercise(await withEntry(extentKey(blob.list, bulk.end), encodeExtent({ ...bulk, blob })));
  t.like(errors[0], { code: 'EIO' });
});

test('an index that is a cycle, or names one node a billion times, is refused in bounded time', async (t) => {
  const anchor = engine.anchors.inForce;
  const start = floorToBlock(anchor.root.address) + 4 * blockBytes;
  for (const cycle of [true, false]) {
    const blocks = [];
    let pointer = { ...anchor.root, level: cycle ? 2 : 0 };
    if (!cycle) pointer = (await crashed.pool.run(() => engine.index.tree.nodes.load(anchor.root))).childAt(0);
    for (let level = 1; level <= 5; level++) {
      const keys = Array.from({ length: 100 }, (_, nth) => (nth ? `\xfe${100 + nth}` : ''));
      const value = encodePointer(pointer);
      const block = nodeBlock(
        cycle ? 2 : level,
        keys.map((key) => ({ key, value })),
      );
      const address = start + level * blockBytes;
      pointer = { address, bytes: blockBytes, checksum: crc32c(block, 0, blockBytes), level: cycle ? 2 : level };
      blocks.push([diskOffsetOf(address), block]);
    }
    const forgedAnchor = sealed(anchorMagic, encodeAnchor({ ...anchor, root: pointer }));
    const errors = await exercise(await forge([...blocks, ...everywhere(anchorOffsets, forgedAnchor)]));
    t.true(errors.some(({ code }) => code === 'EIO'));
  }
});
