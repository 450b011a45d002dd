// A rescue from simulated disks, into memory.
import assert from 'node:assert/strict';
import { isRegular } from '../../fs/base/modes.js';
import { Rescue } from '../../fs/rescue/rescue.js';
import { Spans } from '../../layout/base/spans.js';
import { nextHost } from './simulated-pool.js';

const maxBytes = 64 << 20;

/** Works on copies of the disks as a power cut would leave them. Each find gets its `data`, its `gaps` and `isWhole`. */
export async function rescued(given, from, options = {}) {
  const host = nextHost(from, 7);
  const disks = given.map((disk) => disk.afterPowerLoss(host));
  const changes = () => disks.map(({ counts }) => counts.writes + counts.flushes);
  const [finds, before] = [[], changes()];
  const work = async () => {
    const rescue = await Rescue.open(disks, options, host);
    for await (const find of rescue.finds()) {
      const [data, lost, parts] = [
        Buffer.alloc(isRegular(find.mode) ? Math.min(maxBytes, find.size) : 0),
        new Spans(),
        [],
      ];
      for await (const part of find.parts()) {
        const bytes = part.data?.length ?? part.lostBytes;
        assert(part.offset + bytes <= find.size, 'a part lies within its file');
        if (part.data) parts.push({ offset: part.offset, data: Buffer.from(part.data) });
        else lost.add({ start: part.offset, end: part.offset + bytes });
        if (part.offset < data.length) part.data?.copy(data, part.offset);
      }
      if (lost.count > 0) rescue.incomplete.add(find.ino);
      const gaps = lost.all.map(({ start, end }) => [start, end]);
      const isWhole = find.isPlaced && !find.doubt && gaps.length === 0;
      finds.push({ ...find, name: find.path.join('/'), data, parts, gaps, isWhole });
    }
    await rescue.close();
  };
  await host.clock.run(work());
  assert.deepEqual(changes(), before, 'a rescue writes nothing');
  return finds;
}
