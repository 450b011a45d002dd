// Works out every group's parity again from the simulated disks themselves, and looks for live data that has none.
import { chunksOf } from '../../journal/format/blob-check.js';
import { sumsBytesOf } from '../../journal/format/blob.js';
import { sumsCopies } from '../../journal/format/copies.js';
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes, offsetOf } from '../../layout/format/geometry.js';
import { sumOf } from '../../layout/parity/map.js';
import { addon } from '../../native/addon.js';
import { factorIn } from './field.js';
import type { SimulatedDisk } from './simulated-disk.js';

const blockOf = (column, offset) => (column.trusted[0].drive.disk as SimulatedDisk).peek(labelRegionBytes + offset);

/** Returns a sentence for each fault. The disks must have none of their own. */
export async function auditParity({ engine }): Promise<string[]> {
  const { chain, protection, lifecycle, reverseMap, table, index } = engine;
  const live = [];
  const [disks, version] = [
    protection.disks.filter(({ isComplete }) => isComplete),
    () => `${engine.checkpointer.count} ${engine.position.sequence}`,
  ];
  if (chain.failure) return [`the pool has failed: ${chain.failure.message}`];
  if (disks.length === 0 || chain.dataColumns.some((column) => column.isLost)) return [];
  await lifecycle.quiet();
  const before = version();
  for await (const extents of reverseMap.extents())
    for (const extent of extents) {
      // A blob's chunks die one by one, and a bad sector among the dead ones stays out of parity.
      const { address, bytes } = chunksOf(extent);
      live.push(
        [address, bytes],
        ...sumsCopies(extent.blob)
          .map((at) => [at, sumsBytesOf(extent.blob)])
          .filter(([, length]) => length > 0),
      );
    }
  const visit = async (pointer) => {
    live.push([pointer.address, pointer.bytes]);
    const node = pointer.level > 0 && (await index.tree.nodes.load(pointer));
    for (let nth = 0; node && nth < node.count; nth++) await visit(node.childAt(nth));
  };
  for (const pointer of [index.tree.root ?? [], table.pages].flat()) await visit(pointer);
  await lifecycle.quiet();
  if (version() !== before || disks.some((disk) => !protection.disks.includes(disk))) return auditParity({ engine });
  return disks.flatMap((disk) => faultsOf(disk, chain, live).map((fault) => `${disk.link.name}: ${fault}`));
}

function faultsOf(disk, chain, live): string[] {
  const problems = [];
  const { plan, shares, slotOf } = disk.map;
  const onParityDisk = (offset) => blockOf(disk.link.columns[0], offset);
  if (new Set(slotOf.filter(Boolean)).size !== slotOf.filter(Boolean).length) problems.push('two groups share a slot');
  for (let group = 0; group < plan.groups; group++) {
    const unit = plan.rangeOf(group);
    if (!slotOf[group] && disk.map.total(({ covered }) => covered.within(unit).length) === 0) continue;
    const sum = Buffer.alloc(plan.unitBytes);
    for (let at = 0; slotOf[group] && at < plan.unitBytes; at += blockBytes)
      onParityDisk(plan.startOf(slotOf[group]) + at).copy(sum, at);
    for (const [key, { covered, sums }] of shares) {
      let own = 0;
      for (const { start, end } of covered.within(unit)) {
        for (let at = start; at < end; at += blockBytes) {
          const block = blockOf(chain.columnOfKey(key), at);
          addon.xorNow(sum.subarray(at - unit.start), block, factorIn(disk.map.row, key >> 6, key & 63, chain.stripe));
          own += sumOf(block, at);
        }
      }
      if (own >>> 0 !== sums[group]) problems.push(`column ${key} has the wrong sum in group ${group}`);
    }
    if (!sum.equals(Buffer.alloc(plan.unitBytes))) problems.push(`the parity of group ${group} is wrong`);
  }
  for (const [key, { copies }] of shares) {
    for (const { start, end, value } of copies.all) {
      for (let at = start; at < end; at += blockBytes) {
        if (!blockOf(chain.columnOfKey(key), at).equals(onParityDisk(at + value)))
          problems.push(`the copy of ${at} in column ${key} differs`);
      }
    }
  }
  for (const [address, bytes] of live) {
    const { link } = chain.placeOf(address);
    if (link.role === 'landing') continue;
    link.columns.forEach(({ key }, nth) => {
      if (disk.unprotected(key, [link.geometry.inColumn(nth, offsetOf(address), bytes)]).length > 0)
        problems.push(`${address} has no parity`);
    });
  }
  return problems.slice(0, 5);
}
