// Finds the regions of a pool's disks that are read, by watching, and names each by what lies there.
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import type { Layout, Piece } from './layout.js';
import type { Call } from './machine.js';

export interface Region {
  readonly path: string;
  readonly offset: number;
  readonly kind: string;
  /** Among those of its kind on its disk. */
  readonly nth: number;
  readonly isLast: boolean;
}

const envelopes = { DZan: 'anchor', DZrc: 'record', DZpr: 'parity-root', DZpe: 'parity-log' };
const magicAt = 16;
const zeros = Buffer.alloc(blockBytes);

const keyOf = (path: string, offset: number) => `${path} ${Math.floor(offset / blockBytes)}`;

/** For each block that the layout knows, its kind and whose it is. */
function ownersIn({ chunks, nodes }: Layout): Map<string, [kind: string, owner: string]> {
  const owners = new Map<string, [string, string]>();
  const note = (pieces: Piece[], what: string, owner: string) => {
    for (const { kind, places } of pieces.flatMap(({ sources }) => sources).filter((it) => it.kind !== 'both-parities'))
      owners.set(keyOf(places[0].path, places[0].offset), [kind === 'own' ? what : `${kind}-of-${what}`, owner]);
  };
  for (const [path, all] of chunks) for (const { data } of all) note(data, 'data', path);
  for (const [path, all] of chunks) for (const { sums } of all) note(sums.flat(), 'sums', path);
  nodes.forEach((copies, nth) => note(copies.flat(), 'node', `${nth}`));
  return owners;
}

function kindByContents(disk: SimulatedDisk, offset: number): string {
  const block = disk.peek(offset);
  const isBlank = block.equals(zeros);
  if (offset < labelRegionBytes || offset >= disk.sizeBytes - labelRegionBytes)
    return isBlank ? 'label-margin' : 'label';
  // The spare index and dead data are among the rest.
  return envelopes[block.toString('latin1', magicAt, magicAt + 4)] ?? (isBlank ? 'blank' : 'other');
}

/** A region begins where a read does, and wherever the contents change within one. */
export function regionsRead(reads: readonly Call[], disks: readonly SimulatedDisk[], layout: Layout): Region[] {
  const owners = ownersIn(layout);
  return disks.flatMap((disk) => {
    const { path } = disk;
    const starts = new Map<number, string>();
    for (const read of reads.filter((it) => it.path === path)) {
      let previous: string | undefined;
      for (let offset = read.offset; offset < read.offset + read.bytes; offset += blockBytes) {
        const [kind, owner] = owners.get(keyOf(path, offset)) ?? [kindByContents(disk, offset), ''];
        if (kind + owner !== previous) starts.set(offset, kind);
        previous = kind + owner;
      }
    }
    const sorted = [...starts].sort(([a], [b]) => a - b);
    return sorted.map(([offset, kind]) => {
      const alike = sorted.filter(([, other]) => other === kind).map(([start]) => start);
      return { path, offset, kind, nth: alike.indexOf(offset), isLast: offset === alike.at(-1) };
    });
  });
}
