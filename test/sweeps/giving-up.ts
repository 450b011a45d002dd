// Every moment of `disk remove --force`, which takes several requests and renames files between them.
// Wherever the power fails, no file may keep its name and read as zeros.
import { missingDisks } from '../../layout/base/problem.js';
import { Administrator } from './administrator.js';
import { demand, type Group, type Log } from './case.js';
import { healAndProve } from './ending.js';
import { inoAt } from '../support/driven-pool.js';

import type { Machine } from './machine.js';
import { lostFrom } from './oracle.js';
import { imageOf, ledgerOf, machineWith, type Image } from './shapes.js';

/** A run that is not thorough takes one in so many moments. */
const stride = 7;

function spoilChunk(machine: Machine, { layout }: Image): string {
  const [{ path, offset }] = layout.chunks.get('large0')[9].data[0].sources[0].places;
  machine.disks.get(path).spoil(offset, 1, 'unreadable');
  return path;
}

/** Each does its harm to a pool of that shape, and returns the disk to remove. */
const harms: Record<string, (machine: Machine, image: Image) => string> = {
  stripe(machine, { roles }) {
    machine.kill(roles.body[0]);
    return missingDisks;
  },
  chain: spoilChunk,
  'chain-history': spoilChunk,
};

/** Runs the command to its end. `crashed` has the disks as a power cut at I/O number `moment` would have left them. */
async function removeByForce(title: string, moment: number, log: Log) {
  const image = await imageOf(title);
  const [machine, ledger] = [machineWith(image, log), ledgerOf(image)];
  const administrator = new Administrator(machine, ledger, image.shape);
  const disk = harms[title](machine, image);
  ledger.excuse(lostFrom(image.layout, machine.living));
  await administrator.mount();
  const before = ledger.copy();
  let calls = 0;
  let crashed: Machine | undefined;
  machine.onCall = () => void (calls++ === moment && (crashed = machine.copy()));
  const { failure } = await administrator.command({ command: 'remove', paths: [disk], force: true });
  demand(!failure, 'no-dead-end', `a forced removal fails: ${failure}`);
  return { image, calls, crashed, before, pathsAfter: [...ledger.contents.keys()] };
}

async function crashAt(title: string, moment: number, log: Log): Promise<void> {
  const { image, crashed, before: ledger, pathsAfter } = await removeByForce(title, moment, log);
  const administrator = new Administrator(crashed, ledger, image.shape);
  await administrator.mount();
  for (const name of image.files.keys()) {
    if (await crashed.run(() => inoAt(crashed.pool.files, name))) continue;
    const remains = pathsAfter.find((path) => path.endsWith(`/${name}`));
    ledger.noteGivenUp(name, remains);
  }
  await ledger.auditWithList(crashed);
  await healAndProve(administrator);
}

export const givingUp: Group[] = Object.keys(harms).map((title) => {
  const name = `moment/give-up-in-${title}`;
  return {
    name,
    async cases() {
      const { calls } = await removeByForce(title, -1, () => {});
      return Array.from({ length: calls }, (_, moment) => ({
        name: `${name}/crash/${moment}`,
        isExtra: moment % stride !== 0,
        run: (log) => crashAt(title, moment, log),
      }));
    },
  };
});
