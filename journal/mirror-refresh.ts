// Copies all that is in use to the stale members of mirrors, and trusts them. What is written meanwhile reaches
// them anyway.
import { Use } from '../layout/areas.js';
import type { Column } from '../layout/column.js';
import { anchorSlotBytes, anchorSlotsPerEnd } from '../layout/geometry.js';
import type { Progress } from './administration.js';
import type { Engine } from './engine.js';

const copyBytes = 2 << 20;

export async function refreshStale(engine: Engine, progress: Progress): Promise<void> {
  for (const link of engine.chain.links) {
    const { areas, geometry } = link;
    const stale = link.members.filter((member) => member.state === 'stale');
    const columns = link.columns.filter((column) => column.members.some((member) => stale.includes(member)));
    if (stale.length === 0) continue;
    // Logs are copied whole: past a cursor, a member that diverged holds records that would pass for the pool's.
    const bytesOf = (area: number): number => (areas.use[area] === Use.free ? 0 : geometry.areaBytes(area));
    const anchorBytes = anchorSlotsPerEnd * anchorSlotBytes;
    const total = areas.use.reduce((sum, _, area) => sum + bytesOf(area), 2 * anchorBytes);
    let done = 0;
    const copy = async (start: number, bytes: number): Promise<void> => {
      for (let at = 0; at < bytes; at += copyBytes) {
        engine.throwIfStopping();
        const parts: [Column, number, number][] = [];
        const length = Math.min(copyBytes, bytes - at);
        link.split(start + at, length, (column, offset, from, to) => parts.push([column, offset, to - from]));
        for (const [column, offset, size] of parts) if (columns.includes(column)) await column.refresh(offset, size);
        progress('copying', Math.min(total, (done += length)), total);
      }
    };
    for (let area = 0; area < geometry.areas; area++) await copy(geometry.startOf(area), bytesOf(area));
    for (const end of [0, 1]) await copy(geometry.anchorStart(end), anchorBytes);
    for (const column of columns) await column.promote(stale.filter((member) => column.members.includes(member)));
    progress('copying', total, total);
  }
  await engine.checkpointer.request();
}
