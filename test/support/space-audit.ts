// Recounts a pool's space from its index alone, and compares that with what the engine believes.
import { attempt } from '../../journal/api/attempt.js';
import { blobBytesOf } from '../../journal/format/blob.js';
import { storedBytesOf } from '../../journal/format/extent.js';
import { linkNumberOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';

/** Returns a sentence for each leaked or doubly owned piece of space. Background work may go on meanwhile. */
export async function auditSpace(journal): Promise<string[]> {
  const { engine } = journal;
  const version = () => `${engine.checkpointer.count} ${engine.position.sequence} ${engine.committer.dirty}`;
  for (;;) {
    await engine.lifecycle.quiet();
    if (engine.chain.writable) await engine.committer.flush();
    const before = version();
    const busy = engine.checkpointer.busy;
    const problems = await recount(engine);
    // It may have stopped in the middle of a checkpoint, so its counts prove nothing either way.
    if (engine.chain.failure) return [`the pool has failed: ${engine.chain.failure.message}`];
    if (!busy && !engine.checkpointer.busy && version() === before) return problems;
  }
}

async function recount(engine) {
  const { chain, index } = engine;
  const problems = [];
  const counted = new Map();
  const owned = new Map();
  const count = (address, bytes, uses) => {
    const { link, area } = chain.placeOf(address);
    const start = link.addressOfArea(area);
    counted.set(start, (counted.get(start) ?? 0) + bytes);
    if (!uses.includes(link.areas.use[area])) problems.push(`${address} is in use in an area of the wrong kind`);
    return { link, area };
  };

  const visit = async (pointer) => {
    const { link } = count(pointer.address, 2 * pointer.bytes, [Use.index]);
    if (owned.has(pointer.address)) problems.push(`the node at ${pointer.address} has two parents`);
    for (const apart of [0, link.geometry.segmentBytes / 2]) owned.set(pointer.address + apart, pointer.bytes);
    if (pointer.level === 0) return;
    const node = await attempt(() => index.tree.nodes.get(pointer));
    for (let nth = 0; nth < node.count; nth++) await visit(node.childAt(nth));
  };
  if (index.tree.root) await visit(index.tree.root);
  for (const page of engine.table.pages) await visit(page);

  const { note } = engine.spare;
  const pieces = engine.spareMap.pieces.map(({ target, bytes }) => ({ address: target, bytes }));
  for (const { address, bytes } of [...(note?.tables.flat() ?? []), ...pieces]) {
    if (!chain.link(linkNumberOf(address))) continue;
    count(address, bytes, [Use.spare]);
    if (owned.has(address)) problems.push(`the spare has two parts at ${address}`);
    owned.set(address, bytes);
  }
  const owners = new Map();
  let previous;
  for await (const extents of engine.reverseMap.extents()) {
    for (const extent of extents) {
      const { blob } = extent;
      const { link, area } = count(blob.address, storedBytesOf(extent), [Use.data, Use.log]);
      const owner = `${blob.list} ${blob.offset} ${blob.length} ${blob.checksum}`;
      if ((owners.get(blob.address) ?? owner) !== owner) problems.push(`two blobs lie at ${blob.address}`);
      owners.set(blob.address, owner);
      owned.set(blob.address, blobBytesOf(blob));
      const end = blob.address + blobBytesOf(blob) - link.addressOfArea(area);
      if (link.geometry.isLog(area) && end > link.areas.logAt(area).cursor)
        problems.push(`${blob.address} is past its log's cursor`);
      if (extent.kept) continue;
      if (previous?.blob.list === blob.list && previous.end > extent.start)
        problems.push(`extents of ${blob.list} overlap`);
      previous = extent;
    }
  }

  const ranges = [...owned].sort((a, b) => a[0] - b[0]);
  ranges.forEach(([start], nth) => {
    if (nth > 0 && ranges[nth - 1][0] + ranges[nth - 1][1] > start) problems.push(`${start} has two owners`);
  });
  for (const link of chain.links) {
    const { live, use, freeSegments } = link.areas;
    live.forEach((bytes, area) => {
      const found = counted.get(link.addressOfArea(area)) ?? 0;
      if (found !== bytes)
        problems.push(`link ${link.number} area ${area} counts ${bytes} live bytes and has ${found}`);
    });
    if (use.filter((it) => it === Use.free).length !== freeSegments)
      problems.push(`link ${link.number} miscounts its free segments`);
    if (use.filter((it) => it === Use.index).length !== link.areas.indexSegments)
      problems.push(`link ${link.number} miscounts its index segments`);
    const stuck = [...link.areas.stuckAreas].reduce((sum, area) => sum + link.geometry.segmentBytes - live[area], 0);
    const retired = use.filter((it) => it === Use.retired).length * link.geometry.segmentBytes;
    if (use.some((it, area) => it === (link.areas.flawed.has(area) ? Use.free : Use.retired)))
      problems.push(`link ${link.number} has retired other segments than its empty ones with a flaw`);
    if (stuck + retired + (link.isSilent ? link.areas.freeBytes : 0) !== link.stuckBytes)
      problems.push(`link ${link.number} miscounts its stuck space`);
  }
  return problems;
}
