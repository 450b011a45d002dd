// The mishaps that leave a disk in its place, and spoil part of it or all writes to it.
import { blockBytes } from '../../layout/disk/disk.js';
import { labelRegionBytes } from '../../layout/format/geometry.js';
import { decodeLabel } from '../../layout/format/label.js';
import { hasFailed, isTrusted } from '../../layout/members/state.js';
import { Use } from '../../layout/pool/areas.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { KiB } from '../support/simulated-pool.js';
import { isWhole, poweredOff, type Crash } from './crash.js';
import type { Mishap } from './mishap.js';
import { isRedundant, membersOf } from './shelf.js';

/** A sector that goes bad with the power is in one of the blocks most recently taken into use. */
const recentBlocks = 30;
const rottenBlocks = 40;
export const patchBytes = 128 * KiB;

/** Until a disk that has grown is labelled again, only the first label tells where the second lies. */
const hasTwoLabels = (disk: SimulatedDisk): boolean =>
  decodeLabel(disk.peek(0), disk.path)?.sizeBytes === disk.sizeBytes;

export function badSector(crash: Crash): Mishap | undefined {
  const { pool, scenario, random } = crash;
  if (scenario.trouble !== 'none') return undefined;
  const disks = poweredOff(crash);
  const disk = random.pick(disks);
  if (!hasTwoLabels(disk)) return undefined;
  disk.breakSector(random.pick([0, ...disk.writtenBlocks().slice(-recentBlocks)]));
  const damages = !isWhole(crash) || !isRedundant(pool, disk.path);
  return { name: `a bad sector on ${disk.path}`, disks, victims: [disk.path], cost: { damages }, spoils: true };
}

/** No rewrite cures it. Without redundancy it is one block, since a patch may take both copies of the last record. */
export function stuckPatch(crash: Crash): Mishap | undefined {
  const { pool, scenario, random } = crash;
  if (scenario.trouble !== 'none' || !isWhole(crash)) return undefined;
  const { path } = random.pick(membersOf(pool));
  const disks = poweredOff(crash);
  const disk = disks.find((it) => it.path === path);
  if (!hasTwoLabels(disk)) return undefined;
  const damages = !isRedundant(pool, path);
  const bytes = damages ? blockBytes : random.pick([blockBytes, patchBytes]);
  const offset = random.pick(disk.writtenBlocks().slice(random.pick([0, -recentBlocks])));
  disk.spoil(offset, bytes, 'stuck');
  const name = `${bytes} bytes at ${offset} of ${path} that stay bad`;
  return { name, disks, victims: [path], cost: { damages }, spoils: true, staysBad: true };
}

/** It still holds all that it held, so that costs nothing, whether or not another disk has the same. */
export function unwritableDisk(crash: Crash): Mishap | undefined {
  const { pool, random } = crash;
  if (!isWhole(crash)) return undefined;
  const { path } = random.pick(membersOf(pool));
  const disks = poweredOff(crash);
  disks.find((it) => it.path === path).unwritable = true;
  const options = { degraded: random.chance(0.5) };
  const mishap = { name: `${path} unwritable`, disks, victims: [path], options, staysBad: true };
  if (isRedundant(pool, path)) return mishap;
  return { ...mishap, refusals: ['disk-unwritable'], costIfAccepted: {}, mayBeReadOnly: true };
}

/** The trusted half rots where the half that is behind is still right. Catching up must not spread that. */
export function rottenSource(crash: Crash): Mishap | undefined {
  const { pool, scenario, shelf, random } = crash;
  if (scenario.trouble !== 'member' || shelf.faultsAreSilent || scenario.format.stripe !== 1) return undefined;
  const link = pool.journal.engine.chain.links.find(({ members }) => members.some(hasFailed));
  if (
    link?.members.length !== 2 ||
    link.columns[0].trusted.length !== 1 ||
    pool.journal.engine.chain.parityLinks.length > 0
  )
    return undefined;
  const disks = poweredOff(crash);
  const [source, behind] = [isTrusted, hasFailed].map((is) =>
    disks.find(({ path }) => path === link.members.find(is).drive.disk.path),
  );
  const shared = source.writtenBlocks().filter((offset) => {
    const inSegment = link.areas.use[link.geometry.areaAt(offset - labelRegionBytes)] === Use.data;
    return inSegment && source.peek(offset).equals(behind.peek(offset));
  });
  for (const offset of shared.slice(-rottenBlocks)) source.rot(offset + random.below(blockBytes));
  return {
    name: `rot on ${source.path} while ${behind.path} is behind`,
    disks,
    victims: [source.path],
    waits: true,
    spoils: true,
  };
}
