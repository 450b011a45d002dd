// Every disk: gives each command each kind of disk, and never `--force`.
import type { PoolStatus } from '../../journal/api/pool-admin.js';
import type { SimulatedDisk } from '../support/simulated-disk.js';
import { Administrator } from './administrator.js';
import { demand, type Group, type Log } from './case.js';
import { diskKinds, type DiskKind } from './disk-kinds.js';
import { healAndProve } from './ending.js';
import { holdsData } from './machine.js';
import { dataBytesOf, imageOf, ledgerOf, machineWith, metaBytes, type Image } from './shapes.js';

const images = ['chain', 'mirrored-chain', 'parity', 'parity-meta', 'parity-landing'];
/** The other kinds behave as they do without a meta device. */
const usualWithMeta = /vacancies|protected-body|dead-head/;

interface Scene {
  readonly disk: string;
  /** Another data disk, which works. */
  readonly member: string;
  readonly isMirrored: boolean;
  blank(like?: string): string;
}

/** What a command asks for, given the disk. */
const commands: Record<string, (scene: Scene) => object | undefined> = {
  none: () => undefined,
  add: ({ disk, isMirrored, blank }) => ({ command: 'add', paths: isMirrored ? [disk, blank()] : [disk] }),
  'add-as-meta': ({ disk }) => ({ command: 'add', paths: [disk], role: 'meta' }),
  'add-as-parity': ({ disk }) => ({ command: 'add', paths: [disk], role: 'parity' }),
  'add-as-landing': ({ disk }) => ({ command: 'add', paths: [disk], role: 'landing' }),
  'replace-lost-with-it': ({ disk }) => ({ command: 'replace', path: disk }),
  'replace-member-with-it': ({ disk, member }) => ({ command: 'replace', old: member, path: disk }),
  'replace-it': ({ disk, blank }) => ({ command: 'replace', old: disk, path: blank(disk) }),
  'attach-it': ({ disk, member }) => ({ command: 'attach', member, path: disk }),
  'attach-to-it': ({ disk, blank }) => ({ command: 'attach', member: disk, path: blank(disk) }),
  remove: ({ disk }) => ({ command: 'remove', paths: [disk] }),
  detach: ({ disk }) => ({ command: 'detach', path: disk }),
  grow: ({ disk }) => ({ command: 'grow', path: disk }),
};

const seatOf = ({ disks }: PoolStatus, wanted: string) => disks.find(({ path }) => path === wanted);

/** Whether the pool is as the command line says after a success. */
function isAsReported({ command, paths, path, old, member, role }, before: PoolStatus, after: PoolStatus): boolean {
  const seat = seatOf(after, path ?? paths[0]);
  if (command === 'remove' || command === 'detach') return !seat;
  if (command === 'grow') return after.totalBytes >= before.totalBytes;
  if (seat?.state !== 'ok') return false;
  if (command === 'add') return role ? seat.role === role : holdsData(seat);
  if (command === 'attach') return seat.link === seatOf(after, member).link;
  if (old) {
    const place = seatOf(before, old) ?? before.disks.find(({ drive }) => drive?.path === old);
    return !seatOf(after, old) && (holdsData(place) ? seat.link === place.link : seat.role === place.role);
  }
  // Which vacancy was meant is told by the size.
  return seat.role === 'meta' ? seat.sizeBytes === metaBytes : seat.sizeBytes > metaBytes;
}

const isUnchanged = (disk: SimulatedDisk, before: SimulatedDisk) =>
  [...disk.writtenBlocks(), ...before.writtenBlocks()].every((offset) => disk.peek(offset).equals(before.peek(offset)));

async function give(image: Image, kind: DiskKind, requestFor: (typeof commands)[string], log: Log): Promise<void> {
  const machine = machineWith(image, log);
  const administrator = new Administrator(machine, ledgerOf(image), image.shape);
  const disk = await kind.stage(administrator, image);
  const [before, contents] = [machine.status, machine.disks.get(disk).reopened()];
  const request = requestFor({
    disk,
    member: before.disks.findLast((it) => holdsData(it) && it.state === 'ok' && it.path !== disk)?.path ?? disk,
    isMirrored: Boolean(image.shape.mirror),
    blank: (like) => (like ? administrator.blankFor(like) : machine.blank(dataBytesOf(image.shape))),
  });
  if (request) {
    const { failure, alreadyDone } = await administrator.command(request);
    const after = machine.status;
    const seats = after.disks.map(({ path, role, link, state }) => `${path} ${role} ${link} ${state}`).join(', ');
    if (!failure && !alreadyDone)
      demand(isAsReported(request, before, after), 'true-report', `it reports success: ${seats}`);
    if (failure) await administrator.heedRefusal();
  }
  if (kind.isForeign) {
    demand(isUnchanged(machine.disks.get(disk), contents), 'erases-nothing', `${disk} was written`);
    machine.unplugged.add(disk);
  }
  await healAndProve(administrator);
}

export const everyDisk: Group[] = images.map((title) => ({
  name: `disk/${title}`,
  async cases() {
    const image = await imageOf(title);
    const kinds = Object.entries(diskKinds).filter(([, kind]) => kind.fits?.(image) ?? true);
    return kinds.flatMap(([kindName, kind]) =>
      Object.entries(commands).map(([command, requestFor]) => ({
        name: `disk/${title}/${kindName}/${command}`,
        isExtra:
          (title === 'parity-meta' && !usualWithMeta.test(kindName)) ||
          (title === 'parity-landing' && !kindName.includes('head')),
        run: (log) => give(image, kind, requestFor, log),
      })),
    );
  },
}));
