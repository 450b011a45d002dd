// What a user may do next, without any word that gives data up.
import { missingDisks } from '../../layout/base/problem.js';
import { bytesOf } from '../support/driven-pool.js';
import { KiB } from '../support/simulated-pool.js';
import type { Administrator } from './administrator.js';
import { orFault } from './machine.js';
import { dataBytesOf, parityBytesOf } from './shapes.js';

export type Step = (administrator: Administrator) => Promise<unknown>;

const dayMs = 86_400_000;
/** A data disk of the sweeps then has its anchors and some of its files. */
const halfwayBytes = 900 * KiB;

/** Stops the command once it has copied some data to its new disk, unless it ends before. */
export async function interruptHalfway(administrator: Administrator, request, how: 'cancel' | 'crash') {
  const { machine } = administrator;
  let bytesLeft = halfwayBytes;
  const reached = new Promise<boolean>((resolve) => {
    machine.onCall = ({ path, kind, bytes }) => {
      const isCopy = path === request.path && kind === 'write' && machine.status.disks.some((it) => it.path === path);
      if (isCopy && (bytesLeft -= bytes) < 0) resolve(true);
    };
  });
  const before = machine.status;
  const ending = orFault(machine.begin(request)).then(() => false);
  const isReached = await machine.run(() => Promise.race([reached, ending]));
  machine.onCall = undefined;
  if (isReached && how === 'crash') return crash(administrator);
  if (isReached) await machine.ask({ command: 'cancel' });
  await machine.run(() => ending);
  administrator.unplugLeavers(before);
}

async function crash(administrator: Administrator): Promise<void> {
  administrator.machine.cutPower();
  await administrator.mount();
}

export const waitADay: Step = ({ machine }) => machine.host.clock.advance(dayMs + 600_000);

const typing =
  (requestOf: (administrator: Administrator) => object): Step =>
  (administrator) =>
    administrator.command(requestOf(administrator));

const adding = (role: string, bytesFor = dataBytesOf) =>
  typing(({ machine, shape }) => {
    const count = role === 'data' && shape.mirror ? 2 : 1;
    return { command: 'add', role, paths: Array.from({ length: count }, () => machine.blank(bytesFor(shape))) };
  });

const generalSteps: Record<string, Step> = {
  scrub: typing(() => ({ command: 'scrub' })),
  clean: typing(() => ({ command: 'clean' })),
  clear: typing(() => ({ command: 'clear' })),
  add: adding('data'),
  'add-parity': adding('parity', parityBytesOf),
  'add-landing': adding('landing'),
  'remove-missing': typing(() => ({ command: 'remove', paths: [missingDisks] })),
  'replace-missing': typing((administrator) => ({ command: 'replace', path: administrator.blankFor() })),
  remount: (administrator) => administrator.mount(),
  crash,
  wait: waitADay,
  async write({ machine, ledger }) {
    const [name, data] = [`written${ledger.contents.size}`, bytesOf(ledger.contents.size, 200 * KiB)];
    if (await orFault(machine.put(name, data))) return;
    ledger.add(name, data);
    ledger.mayVanish(name);
  },
};

function stepsOn(disk: string): Record<string, Step> {
  const blank = ({ machine }: Administrator) => machine.blank(machine.disks.get(disk).sizeBytes);
  const replacing = (administrator: Administrator) => ({ command: 'replace', old: disk, path: blank(administrator) });
  return {
    [`remove-${disk}`]: typing(() => ({ command: 'remove', paths: [disk] })),
    [`detach-${disk}`]: typing(() => ({ command: 'detach', path: disk })),
    [`attach-to-${disk}`]: typing((it) => ({ command: 'attach', member: disk, path: blank(it) })),
    [`replace-${disk}`]: typing(replacing),
    [`fill-${disk}`]: typing(() => ({ command: 'replace', path: disk })),
    [`cancel-replacing-${disk}`]: (it) => interruptHalfway(it, replacing(it), 'cancel'),
    [`crash-replacing-${disk}`]: (it) => interruptHalfway(it, replacing(it), 'crash'),
  };
}

export const stepsWith = (disks: readonly string[]): Record<string, Step> =>
  Object.assign({}, generalSteps, ...disks.map(stepsOn));
