// Commands to a simulated pool, as the daemon answers them.
import { basename, dirname } from 'node:path';
import { removeGivingUp } from '../../bin/commands/give-up.js';
import { workingIn } from '../../bin/control/messages.js';
import { PoolRequests } from '../../bin/daemon/pool-requests.js';
import { rootId } from '../../journal/api/keys.js';
import { makeFolders, quietly } from './driven-pool.js';

export function ask(pool, request) {
  const requests = new PoolRequests(pool.journal, pool.files, '/mnt', quietly, { identityOf: async (it) => it });
  return pool.run(() => requests.answer(request, quietly));
}

/** `dozefs disk remove --force missing`. `remains` has the new path of each file that is partly lost. */
export async function removeByForce(pool, paths = ['missing'], afterUnlink: () => unknown = quietly) {
  const remains = new Map<string, string>();
  const working = workingIn(pool.status);
  const refused = await removeGivingUp({
    remove: (force) => ask(pool, { command: 'remove', paths, force, working }),
    async *damaged() {
      yield* (await ask(pool, { command: 'damaged', first: rootId })).files;
    },
    check: ({ ino }) => ask(pool, { command: 'check', ino }),
    isNameOf: async (name, { ino }) => (await pool.inoOf(name)) === ino,
    link: (name, to) =>
      pool.run(async () => {
        const folder = await makeFolders(pool.files, dirname(to));
        await pool.files.link(await pool.inoOf(name), folder, basename(to));
        remains.set(name, to);
      }),
    unlink: (name) => pool.remove(name).then(afterUnlink),
    say: quietly,
  });
  return { refused, remains };
}
