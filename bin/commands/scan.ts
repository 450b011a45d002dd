// Finds pools by the labels on their disks. It only reads, and takes no disk from whoever is using it.
import { existsSync } from 'node:fs';
import { readdir, readFile, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { asFault, DozeError, messageOf } from '../../layout/base/errors.js';
import { WatchedDisk } from '../../layout/disk/watched-disk.js';
import { identify, type DiskIdentity } from '../../layout/format/label-regions.js';
import type { Sighting } from '../../layout/format/sighting.js';
import { BlockDevices } from '../../layout/system/block-devices.js';
import { closeDisks, identityOf } from '../../layout/system/disk-paths.js';
import { openFileDisk } from '../../layout/system/file-disk.js';
import { systemHost } from '../../layout/system/system-host.js';
import type { MountSettings } from '../mounts/mount-options.js';
import { table } from '../text/columns.js';
import { complain, counted, formatBytes, jsonText, printable, say } from '../text/text.js';

export interface FoundPool {
  uuid: string;
  label: string;
  disks: PlacedDisk[];
  /** As they were last seen. Only `dozefs scan` looks for them. */
  missing?: PlacedDisk[];
}

type PlacedDisk = Sighting & { link: number };

interface Findings {
  pools: FoundPool[];
  /** Disks that this user may not read. */
  denied: number;
  /** Former members that hold something else now. */
  usurped: (DiskIdentity & { path: string })[];
}

const blockFolder = '/sys/class/block';
const openAtOnce = 16;

/** A disk with partitions, or under md or dm, may show a label that belongs to the device on top of it. */
async function mayBeMember(name: string): Promise<boolean> {
  const folder = join(blockFolder, name);
  const [sectors, entries, holders] = await Promise.all([
    readFile(join(folder, 'size'), 'utf8'),
    readdir(folder),
    readdir(join(folder, 'holders')),
  ]);
  const partitioned = entries.some((entry) => entry.startsWith(name));
  return Number(sectors) > 0 && !partitioned && holders.length === 0 && !/^(sr|fd)\d/.test(name);
}

async function blockDevices(): Promise<string[]> {
  const names = await readdir(blockFolder);
  const eligible = await Promise.all(names.map((name) => mayBeMember(name).catch(() => false)));
  return names.filter((_, at) => eligible[at]).map((name) => `/dev/${name.replaceAll('!', '/')}`);
}

async function disksAt(place: string): Promise<string[]> {
  const found = await stat(place).catch(() => {
    throw new DozeError('ENOENT', `${place} does not exist`);
  });
  return found.isDirectory() ? (await readdir(place)).map((name) => resolve(place, name)) : [resolve(place)];
}

export async function identifyPath(path: string): Promise<DiskIdentity | undefined> {
  const host = systemHost();
  const disk = new WatchedDisk(await openFileDisk(path, { readOnly: true, exclusive: false }), host.clock);
  return identify(disk, host).finally(() => disk.close());
}

/** The name of the pool on these disks, if it is encrypted. */
export async function encryptedAmong(paths: readonly string[]): Promise<string | undefined> {
  const asked = paths.map(async (path) => (await identifyPath(path)) ?? Promise.reject(new Error('no label')));
  const found = await Promise.any(asked).catch(() => undefined);
  return found?.isEncrypted ? found.label || found.uuid : undefined;
}

/** Looks at the given files, devices and folders of them; with none, at every block device. */
async function findPools(places: readonly string[], reclaim: string[] = []): Promise<Findings> {
  const named = places.length === 0 ? await blockDevices() : (await Promise.all(places.map(disksAt))).flat();
  const paths = [
    ...new Map(await Promise.all(named.map(async (path) => [await identityOf(path), path] as const))).values(),
  ];
  const pools = new Map<string, FoundPool>();
  const usurped: Findings['usurped'] = [];
  let denied = 0;
  const look = async (path: string): Promise<void> => {
    const found = await identifyPath(path).catch((error: NodeJS.ErrnoException) => {
      if (error.code === 'EACCES' || error.code === 'EPERM') denied++;
      if (error.code === 'ENOTSUP') complain(messageOf(error));
    });
    if (!found) return;
    if (found.usurper && !reclaim.includes(path)) return void usurped.push({ ...found, path });
    const { uuid, label, link, sizeBytes } = found;
    const { model = '', serial = '' } = new BlockDevices().nameplateOf(path) ?? {};
    pools.set(uuid, {
      uuid,
      label,
      disks: [...(pools.get(uuid)?.disks ?? []), { path, link, sizeBytes, model, serial }],
    });
  };
  for (let at = 0; at < paths.length; at += openAtOnce) await Promise.all(paths.slice(at, at + openAtOnce).map(look));
  for (const { disks } of pools.values()) disks.sort((a, b) => a.link - b.link || a.path.localeCompare(b.path));
  return { pools: [...pools.values()].sort((a, b) => a.uuid.localeCompare(b.uuid)), denied, usurped };
}

const deniedNote = (denied: number): string => `${counted(denied, 'disk')} could not be read without root`;

/** Matches UUID=... and LABEL=..., in either case and with or without the quotes that blkid prints. */
const tagPattern = /^(uuid|label)=(["']?)(.*)\2$/is;

/** `@NAME` is a label or a UUID. mount(8) and systemd take it for neither a device nor a tag, and so just pass it on. */
export const isTag = (source: string): boolean =>
  tagPattern.test(source) || (source.startsWith('@') && !existsSync(source));

export function hasTag(pool: { uuid: string; label: string }, tag: string): boolean {
  if (tag.startsWith('@')) return ['UUID', 'LABEL'].some((kind) => hasTag(pool, `${kind}=${tag.slice(1)}`));
  const [, kind, , value] = tagPattern.exec(tag) ?? [];
  return kind.toLowerCase() === 'uuid' ? pool.uuid === value.toLowerCase() : value !== '' && pool.label === value;
}

/** Changes when a disk of the pool appears. */
export async function sightingOf(tags: string[], { searchPath, reclaim }: MountSettings): Promise<string> {
  const { pools } = await findPools(searchPath === undefined ? [] : [searchPath], reclaim).catch(() => ({ pools: [] }));
  return JSON.stringify(pools.filter((pool) => tags.some((tag) => hasTag(pool, tag))));
}

export async function disksOfTag(tag: string, { searchPath, reclaim }: MountSettings): Promise<string[]> {
  const { pools, denied, usurped } = await findPools(searchPath === undefined ? [] : [searchPath], reclaim);
  for (const { path, usurper } of usurped.filter((disk) => hasTag(disk, tag))) {
    complain(
      `${path} was a dozefs disk, but now holds ${usurper}; it is left alone (-o reclaim=${path} overwrites that)`,
    );
  }
  const matches = pools.filter((pool) => hasTag(pool, tag));
  if (matches.length > 1) {
    const uuids = matches.map((pool) => `UUID=${pool.uuid}`).join(' or ');
    throw new DozeError('EINVAL', `${matches.length} pools have ${tag}; name one by ${uuids}`);
  }
  if (matches.length === 0) {
    const hint =
      denied > 0 ? deniedNote(denied) : searchPath ? 'try dozefs scan' : 'for image files, add -o search=DIR';
    throw new DozeError(
      'ENOENT',
      `no pool ${tag.startsWith('@') ? 'named' : 'with'} ${tag} is in ${searchPath ?? 'the block devices'}; ${hint}`,
    );
  }
  return matches[0].disks.map((disk) => disk.path);
}

/** The properties from which udev makes /dev/disk/by-uuid and by-label, where mount(8) looks tags up. */
function udevProperties({ uuid, label }: FoundPool): string[] {
  const hex = (character: string): string => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`;
  const encoded = label.replace(/[^\w#+\-.:=@\u0080-\uffff]/g, hex);
  return ['ID_FS_TYPE=dozefs', 'ID_FS_USAGE=filesystem', `ID_FS_UUID=${uuid}`, `ID_FS_UUID_ENC=${uuid}`].concat(
    label ? [`ID_FS_LABEL_ENC=${encoded}`] : [],
  );
}

/** None if these disks hold no anchor, or cannot be one pool's. */
async function missingOf({ disks }: FoundPool): Promise<PlacedDisk[]> {
  const { absenteesAmong } = await import('../../layout/array/disk-array.js');
  const opened = await Promise.allSettled(
    disks.map(({ path }) => openFileDisk(path, { readOnly: true, exclusive: false })),
  );
  const given = opened.flatMap((it) => (it.status === 'fulfilled' ? it.value : []));
  return absenteesAmong(
    given,
    systemHost(() => {}),
  )
    .catch((error: unknown) => (asFault(error), []))
    .finally(() => closeDisks(given));
}

function poolText({ uuid, label, disks, missing = [] }: FoundPool): string {
  const rowOf = ({ path, link, sizeBytes, model, serial }: PlacedDisk, note: string): string[] => [
    `  link ${link}`,
    printable(path),
    formatBytes(sizeBytes),
    printable([model, serial, note].filter(Boolean).join('  ')),
  ];
  const rows = [
    ...disks.map((disk) => rowOf(disk, '')),
    ...missing.map((disk) => rowOf(disk, 'MISSING; last seen there')),
  ];
  return [`UUID=${uuid}${label && ` LABEL=${printable(label)}`}`, ...table(rows, [2])].join('\n');
}

export async function scan(places: string[], { json, udev }: { json?: boolean; udev?: boolean }): Promise<void> {
  const { pools, denied } = await findPools(places);
  if (denied > 0) complain(deniedNote(denied));
  for (const pool of udev ? [] : pools) pool.missing = await missingOf(pool);
  if (udev) pools.slice(0, 1).flatMap(udevProperties).forEach(say);
  else if (json) console.log(jsonText(pools));
  else console.log(pools.map(poolText).join('\n\n') || 'No dozefs pool was found.');
}
