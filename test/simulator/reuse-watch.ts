// Checks invariant 3 at every step, so that it needs no lucky crash: a segment is freed, it or a gap is given out, and a log
// is reset, only after both ends of the head have flushed an anchor that does without what it held.
// It learns of anchors from the writes and flushes themselves, not from the checkpointer.
import type { Engine } from '../../journal/engine.js';
import { blobBytesOf } from '../../journal/format/blob.js';
import { Spans } from '../../layout/base/spans.js';
import { anchorMagic, decodeAnchor } from '../../layout/format/anchor.js';
import { linkNumberOf, offsetOf } from '../../layout/format/geometry.js';
import { Use } from '../../layout/pool/areas.js';
import type { Link } from '../../layout/pool/link.js';

export function watchReuse(engine: Engine, report: (breach: Error) => void): void {
  const { chain, envelopes, index, anchors, checkpointer, usage, reuse, spare } = engine;
  const firstGeneration = anchors.inForce.generation - checkpointer.count;
  /** The generation of the newest anchor that a head has flushed, at each end. */
  // The writes of one that is under way may have been missed.
  const flushed = Array<number>(2).fill(anchors.inForce.generation + Number(index.frozen !== undefined));
  const watched = new WeakSet<Link>();

  const watch = (link: Link): void => {
    if (watched.has(link)) return;
    watched.add(link);
    const { areas } = link;
    /** For each area, the first anchor that can do without all that has left it. */
    const needed = new Map<number, number>();
    /** The same for what had been there when the spare was made. */
    const emptied = new Map<number, number>();
    const firstUsedIn = new Map<number, number>();
    const noteNeed = (area: number): void => {
      // A checkpoint that has frozen its state still changes nodes, but knows of no later change to data.
      const isFrozen = Number(index.frozen !== undefined);
      // The former spare is let go as its checkpoint ends.
      const ahead = { [Use.index]: 1, [Use.spare]: isFrozen }[areas.use[area]] ?? 1 + isFrozen;
      needed.set(area, firstGeneration + checkpointer.count + ahead);
    };
    const check = (area: number, what: string): void => {
      if (Math.min(...flushed) >= (needed.get(area) ?? 0)) return;
      const why = `it needs anchor ${needed.get(area)}, and the head's ends have ${flushed}`;
      report(new Error(`area ${area} of link ${link.number} is ${what} too early: ${why}`));
    };
    // These died in the records that the mount replayed, and so before any checkpoint that is under way.
    for (const area of areas.dead(Use.data)) needed.set(area, firstGeneration + checkpointer.count + 1);

    const [addLive, release, claim] = [areas.addLive, areas.release, areas.claim].map((it) => it.bind(areas));
    areas.addLive = (area, bytes) => {
      if (areas.live[area] === 0) firstUsedIn.set(area, checkpointer.count);
      // A refresh of the spare that fails gives back what it took before any anchor can name that.
      const isUnnamed = areas.use[area] === Use.spare && firstUsedIn.get(area) === checkpointer.count;
      if (bytes < 0 && !isUnnamed) noteNeed(area);
      if (bytes < 0 && link !== chain.head) emptied.set(area, needed.get(area));
      addLive(area, bytes);
    };
    areas.release = (area) => (check(area, 'freed'), release(area));
    areas.claim = (area, use, born) => (check(area, 'given out'), claim(area, use, born));
    for (const log of areas.logs) {
      let { cursor } = log;
      const set = (to: number): void => {
        const isSpared = link !== chain.head && (spare.note?.generation ?? Infinity) < (emptied.get(log.area) ?? 0);
        if (to < cursor && isSpared && spare.trouble === undefined)
          report(new Error(`log ${log.area} of link ${link.number} is reset although the spare refers to it`));
        if (to < cursor) check(log.area, 'reset');
        else if (to > cursor && link === chain.head) noteNeed(log.area);
        cursor = to;
      };
      Object.defineProperty(log, 'cursor', { get: () => cursor, set });
    }

    const died = new Spans<number>();
    usage.removed.listen(({ blob }) => {
      if (linkNumberOf(blob.address) !== link.number) return;
      const start = offsetOf(blob.address);
      const generation = firstGeneration + checkpointer.count + 1 + Number(index.frozen !== undefined);
      died.add({ start, end: start + blobBytesOf(blob) }, generation);
    });
    reuse.gapGiven.listen((its, start, bytes) => {
      if (its !== link) return;
      const generation = Math.max(0, ...died.remove({ start, end: start + bytes }).map(({ value }) => value));
      const spareGeneration = link === chain.head ? Infinity : (spare.note?.generation ?? Infinity);
      const isSpared = spareGeneration < generation && spare.trouble === undefined;
      if (Math.min(...flushed) < generation || isSpared || areas.pinned(link.geometry.areaAt(start)))
        report(new Error(`a gap at ${start} of link ${link.number} is given out too early`));
    });

    const written = [0, 0];
    const [write, flush] = [link.write.bind(link), link.flush.bind(link)];
    link.write = async (offset, from, priority) => {
      const end = [0, 1].findIndex((it) => offset === link.geometry.anchorStart(it));
      const anchor = end < 0 ? undefined : decodeAnchor(envelopes.open(anchorMagic, from)!.body);
      await write(offset, from, priority);
      if (anchor?.head === link.number) written[end] = anchor.generation;
    };
    link.flush = async (priority) => {
      const covered = [...written];
      await flush(priority);
      covered.forEach((generation, end) => (flushed[end] = Math.max(flushed[end], generation)));
    };
  };

  const setLinks = chain.setLinks.bind(chain);
  chain.setLinks = (links) => (links.forEach(watch), setLinks(links));
  chain.links.forEach(watch);
}
