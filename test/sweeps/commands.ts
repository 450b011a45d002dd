// Runs a command as the command line does, and says how it ended.
import { basename, dirname } from 'node:path';
import { removeGivingUp } from '../../bin/commands/give-up.js';
import { DozeError } from '../../layout/base/errors.js';
import { Refusal, type Problem } from '../../layout/base/problem.js';
import { inoAt, makeFolders } from '../support/driven-pool.js';

import { damagedFiles, type Ledger } from './ledger.js';
import { orFault, type Machine } from './machine.js';

export interface Outcome {
  /** Undefined if the command reports success. */
  readonly failure?: string;
  readonly problem?: Problem;
  readonly alreadyDone?: boolean;
}

export function outcomeOf(answer): Outcome {
  if (answer instanceof DozeError)
    return { failure: answer.message, problem: answer instanceof Refusal ? answer.problem : undefined };
  const { failure, refusal, problem, alreadyDone } = answer ?? {};
  return { failure: failure ?? refusal, problem, alreadyDone };
}

export function unlink(machine: Machine, path: string): Promise<void> {
  const { files } = machine.pool;
  return machine.run(async () => files.unlink(await inoAt(files, dirname(path)), basename(path)));
}

async function removeByForce(machine: Machine, ledger: Ledger, request) {
  const { files } = machine.pool;
  const startMs = Math.round(machine.host.clock.now());
  const remains = new Map<string, string>();
  const gone: string[] = [];
  const removing = removeGivingUp({
    remove: (force) => machine.ask({ ...request, force }),
    async *damaged() {
      yield* await damagedFiles(machine);
    },
    check: ({ ino }) => machine.ask({ command: 'check', ino }),
    isNameOf: async (path, { ino }) => (await machine.run(() => inoAt(files, path))) === ino,
    async link(path, dated) {
      // The folder is named after the real time, which would make runs differ.
      const to = dated.replace(/\d{4}-[^/]*/, `${startMs}`);
      await machine.run(async () =>
        files.link(await inoAt(files, path), await makeFolders(files, dirname(to)), basename(to)),
      );
      remains.set(path, to);
    },
    async unlink(path) {
      await unlink(machine, path);
      gone.push(path);
    },
    say: machine.log,
  });
  return removing.finally(() => gone.forEach((path) => ledger.noteGivenUp(path, remains.get(path))));
}

export async function perform(machine: Machine, ledger: Ledger, request): Promise<Outcome> {
  const isForcedRemoval = request.command === 'remove' && request.force;
  const outcome = outcomeOf(
    await orFault(isForcedRemoval ? removeByForce(machine, ledger, request) : machine.ask(request)),
  );
  machine.log(outcome.failure ? `  failed (${outcome.problem?.code ?? 'no code'}): ${outcome.failure}` : '  done');
  return outcome;
}
