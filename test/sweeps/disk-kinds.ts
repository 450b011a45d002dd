// The kinds of disk that a command may be given. Each sets its scene, leaves the pool mounted, and returns the disk's path.
import { bytesOf } from '../support/driven-pool.js';
import { formatDisks } from '../support/simulated-pool.js';
import type { Administrator } from './administrator.js';
import { lostFrom } from './oracle.js';
import { dataBytesOf, isRedundant, metaBytes, type Image } from './shapes.js';

type Role = keyof Image['roles'];

export interface DiskKind {
  fits?(image: Image): boolean;
  /** It holds another pool, so no byte of it may change. */
  readonly isForeign?: boolean;
  stage(administrator: Administrator, image: Image): Promise<string>;
}

const hasRole = (role: Role) => (image: Image) => image.roles[role].length > 0;
const hasRedundancy = ({ shape }: Image) => isRedundant(shape);
/** The disk that carries on for the first of that role. */
const partnerOf = ({ shape, roles }: Image, role: Role) =>
  shape.mirror || (shape.landing && role === 'head') ? roles[role][1] : roles.parity[0];

async function write({ machine, ledger }: Administrator, name: string): Promise<void> {
  const data = bytesOf(name.length, 20_000);
  await machine.put(name, data);
  ledger.add(name, data);
}

const blank = (spoil?: (administrator: Administrator, path: string) => void): DiskKind => ({
  async stage(administrator, { shape }) {
    await administrator.mount();
    const path = administrator.machine.blank(dataBytesOf(shape));
    spoil?.(administrator, path);
    return path;
  },
});

const current = (role: Role): DiskKind => ({
  fits: hasRole(role),
  stage: (administrator, { roles }) => administrator.mount().then(() => roles[role][0]),
});

/** It was unplugged at the mount, and is at hand again. */
const back = (role: Role, { isBehind = false } = {}): DiskKind => ({
  fits: (image) => hasRole(role)(image) && (role !== 'head' || hasRedundancy(image)),
  async stage(administrator, { roles }) {
    const [path] = roles[role];
    administrator.machine.unplugged.add(path);
    await administrator.mount();
    if (isBehind) await write(administrator, 'missed');
    administrator.retrievable.add(path);
    return path;
  },
});

/** The pool is read-only meanwhile, since its head takes no writes. */
const backBesideProtected: DiskKind = {
  stage(administrator, image) {
    for (const path of image.roles.head) administrator.machine.disks.get(path).unwritable = true;
    return back('body').stage(administrator, image);
  },
  fits: ({ shape }) => !shape.mirror && !shape.landing,
};

/** The disk that could have stood in for it is dead. */
const lastHolder: DiskKind = {
  fits: hasRedundancy,
  async stage(administrator, image) {
    const [path] = image.roles.body;
    administrator.machine.kill(partnerOf(image, 'body'));
    await administrator.mount();
    administrator.machine.unplugged.add(path);
    await administrator.mount();
    administrator.retrievable.add(path);
    return path;
  },
};

/** A disk of the head drops out and misses a file. At the next mount it is back, and the one that went on is not. */
const behindAndAlone = (ending: 'crash' | 'unmount', partner: 'unplugged' | 'dead'): DiskKind => ({
  fits: hasRedundancy,
  async stage(administrator, image) {
    const { machine, ledger } = administrator;
    const [path, other] = [image.roles.head[0], partnerOf(image, 'head')];
    await administrator.mount();
    machine.kill(path);
    await write(administrator, 'missed');
    if (ending === 'crash') machine.cutPower();
    else await machine.unmount();
    machine.dead.delete(path);
    if (partner === 'dead') {
      machine.kill(other);
      ledger.mayVanish('missed');
      ledger.excuse((name) => name === 'missed');
    } else {
      machine.unplugged.add(other);
      administrator.retrievable.add(other);
    }
    await administrator.mount(['degraded']);
    await ledger.audit(machine);
    return path;
  },
});

const released: DiskKind = {
  async stage(administrator, { roles }) {
    const [old] = roles.body;
    await administrator.mount();
    await administrator.command({ command: 'replace', old, path: administrator.blankFor(old) });
    return old;
  },
};

const stranger: DiskKind = {
  isForeign: true,
  async stage(administrator, { shape }) {
    const { machine } = administrator;
    const { disks } = await formatDisks({ seed: 99, sizes: [dataBytesOf(shape)] });
    const path = machine.blank(dataBytesOf(shape), 'stranger');
    for (const offset of disks[0].writtenBlocks()) machine.disks.get(path).poke(offset, disks[0].peek(offset));
    machine.unplugged.add(path);
    await administrator.mount();
    return path;
  },
};

const writeProtected = (role: Role, { since = 'before the mount', lacks = undefined as Role } = {}): DiskKind => ({
  fits: hasRole(role),
  async stage(administrator, { roles }) {
    const { machine } = administrator;
    const [path] = roles[role];
    if (lacks) machine.kill(roles[lacks][0]);
    if (since !== 'before the mount') await administrator.mount();
    machine.disks.get(path).unwritable = true;
    if (!machine.pool) await administrator.mount();
    return path;
  },
});

const deadUnnoticed = (role: Role): DiskKind => ({
  fits: hasRole(role),
  async stage(administrator, { roles, layout }) {
    const { machine, ledger } = administrator;
    await administrator.mount();
    machine.kill(roles[role][0]);
    ledger.excuse(lostFrom(layout, machine.living));
    return roles[role][0];
  },
});

/** The meta device and a data disk are both dead, and the new disk has the size of one of them. */
const forTwoVacancies = (role: 'meta' | 'data'): DiskKind => ({
  fits: hasRole('meta'),
  async stage(administrator, { roles, shape }) {
    const { machine } = administrator;
    for (const path of [roles.meta[0], role === 'meta' ? roles.body[0] : roles.head[0]]) machine.kill(path);
    await administrator.mount();
    return machine.blank(role === 'meta' ? metaBytes : dataBytesOf(shape));
  },
});

export const diskKinds: Record<string, DiskKind> = {
  blank: blank(),
  'blank-and-dead': blank(({ machine }, path) => machine.kill(path)),
  'blank-and-protected': blank(({ machine }, path) => void (machine.disks.get(path).unwritable = true)),
  'small-for-two-vacancies': forTwoVacancies('meta'),
  'large-for-two-vacancies': forTwoVacancies('data'),
  'current-head': current('head'),
  'current-body': current('body'),
  'current-parity': current('parity'),
  'back-body': back('body'),
  'back-beside-protected': backBesideProtected,
  'behind-head': back('head', { isBehind: true }),
  'behind-parity': back('parity', { isBehind: true }),
  'behind-and-alone-after-crash': behindAndAlone('crash', 'unplugged'),
  'behind-and-alone-after-unmount': behindAndAlone('unmount', 'unplugged'),
  'behind-and-alone-for-good': behindAndAlone('crash', 'dead'),
  'last-holder': lastHolder,
  released,
  stranger,
  'protected-head': writeProtected('head'),
  'protected-body': writeProtected('body'),
  'protected-parity': writeProtected('parity'),
  'protected-stand-in': writeProtected('parity', { lacks: 'body' }),
  'head-turns-protected': writeProtected('head', { since: 'the mount' }),
  'body-turns-protected': writeProtected('body', { since: 'the mount' }),
  'dead-head': deadUnnoticed('head'),
  'dead-body': deadUnnoticed('body'),
  'dead-parity': deadUnnoticed('parity'),
};
