// Where a disk was last seen, and what is printed on it, so that the right drive is pulled when it is missing.
import type { Packer, Unpacker } from '../base/packing.js';
import type { Disk, Nameplate } from '../disk/disk.js';

export interface Sighting extends Nameplate {
  readonly path: string;
  readonly sizeBytes: number;
}

/** Every seat's must fit an anchor. */
const maxChars = { path: 160, nameplate: 48 };

export const sightingOf = ({ path, sizeBytes, nameplate }: Disk): Sighting => ({
  path: path.length > maxChars.path ? `...${path.slice(-maxChars.path)}` : path,
  sizeBytes,
  model: nameplate?.model.slice(0, maxChars.nameplate) ?? '',
  serial: nameplate?.serial.slice(-maxChars.nameplate) ?? '',
});

/** As drives are sold. */
function sizeText(bytes: number): string {
  const [unit, name] = (
    [
      [1e12, 'TB'],
      [1e9, 'GB'],
    ] as const
  ).find(([it]) => bytes >= it) ?? [1e6, 'MB'];
  return `${Number((bytes / unit).toPrecision(3))} ${name}`;
}

export const nameplateText = ({ model, serial, sizeBytes }: Omit<Sighting, 'path'>): string =>
  [model, serial && `serial ${serial}`, sizeText(sizeBytes)].filter(Boolean).join(', ');

export const sightingText = (sighting: Sighting): string => `${sighting.path} (${nameplateText(sighting)})`;

/** Names the disks of some seats that are not here. */
export function absentText(seats: readonly { readonly lastSeen?: Sighting }[]): string {
  const known = seats.flatMap(({ lastSeen }) => lastSeen ?? []);
  return known.length > 0 ? `the disk that was ${known.map(sightingText).join(' or ')}` : 'a disk';
}

export function packSighting(to: Packer, sighting: Sighting | undefined): void {
  to.list(sighting ? [sighting] : [], ({ path, model, serial, sizeBytes }) => {
    for (const text of [path, model, serial]) to.bytes(Buffer.from(text).toString('latin1'));
    to.uint(sizeBytes);
  });
}

export function unpackSighting(from: Unpacker): Sighting | undefined {
  const text = (): string => Buffer.from(from.bytes(), 'latin1').toString();
  return from.list(() => ({ path: text(), model: text(), serial: text(), sizeBytes: from.uint() })).at(0);
}
