// Dovecot delivers to Maildir through LMTP, on Unix sockets only: how fast, and whether all it accepts outlasts a power cut.
import { chmodSync, existsSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Child, findProgram, run } from '../children.js';
import { defer, scoped } from '../cleanup.js';
import { cost, fact, rate } from '../results.js';
import { Rig } from '../rig.js';
import { inClient } from './in-client.js';
import { poolOn, until } from './pools.js';
import { GiB, type Context, type Workload } from './workload.js';

const settingsOf = (home: string, folder: string): string => `
base_dir = ${home}/run
state_dir = ${home}/state
log_path = ${home}/log
info_log_path = /dev/null
protocols = lmtp
ssl = no
postmaster_address = postmaster@example.com
mail_location = maildir:${folder}/%n
mail_fsync = optimized
passdb {
  driver = static
  args = nologin
}
userdb {
  driver = static
  args = uid=nobody gid=nogroup allow_all_users=yes
}
`;

const unavailable = (): string | undefined =>
  findProgram('dovecot') && existsSync('/usr/lib/dovecot/lmtp')
    ? undefined
    : 'install the packages dovecot-core and dovecot-lmtpd';

const folderOf = ({ volume }: Context): string => join(volume.path, 'mail');

/** Dovecot runs while `use` does. */
const withDovecot = <T>(context: Context, use: (socket: string) => Promise<T>): Promise<T> =>
  scoped(async () => {
    const home = mkdtempSync(join(context.scratch, 'dovecot-'));
    for (const path of [context.scratch, home]) chmodSync(path, 0o755);
    await run(['install', '-d', '-o', 'nobody', folderOf(context)]);
    await run(['sync', folderOf(context), context.volume.path]);
    writeFileSync(join(home, 'conf'), settingsOf(home, folderOf(context)));
    // All its processes end with the first of a PID namespace.
    const argv = ['unshare', '--pid', '--net', '--kill-child', 'dovecot', '-F', '-c', join(home, 'conf')];
    const server = new Child(argv, { limitSeconds: context.seconds + context.limitSeconds });
    defer(() => (server.kill(), server.ended));
    const socket = join(home, 'run/lmtp');
    await until('Dovecot', async () => existsSync(socket) || (!server.running && Boolean(await server.output())));
    return use(socket);
  });

async function requireWhole(context: Context, accepted: string[]): Promise<number> {
  const found = new Set(await inClient(context, 'wholeMessages', { folder: folderOf(context) }));
  const lost = accepted.filter((id) => !found.has(id));
  if (lost.length > 0) throw new Error(`${lost.length} accepted messages are lost, such as ${lost[0]}`);
  return lost.length;
}

const deliveries: Workload = {
  name: 'mail',
  unavailable,
  async run(context) {
    const { accepted, refusals, seconds } = await withDovecot(context, async (socket) => {
      // This makes the mailboxes, and starts the server's processes.
      await inClient(context, 'deliver', { socket, batch: 'first', seconds: 1 });
      return inClient(context, 'deliver', { socket, batch: 'timed', seconds: context.seconds });
    });
    if (refusals.length > 0) throw new Error(`Dovecot refused a message: ${refusals[0]}`);
    await requireWhole(context, accepted);
    return [rate('deliveries', accepted.length / seconds, 'messages/s')];
  },
};

const cuts: Workload = {
  name: 'mail-cuts',
  dozefsOnly: true,
  ownDisks: true,
  unavailable,
  async run(given) {
    const rig = await Rig.up(given.scratch, given.volume.devices.length, 4 * GiB);
    const volume = poolOn(given, rig.paths, given.shape);
    const context = { ...given, volume };
    const all: string[] = [];
    let lost = 0;
    await volume.format();
    await volume.mount();
    for (let seed = 0; seed < given.powerCuts; seed++) {
      const { accepted, refusals } = await withDovecot(context, async (socket) => {
        const delivering = inClient(context, 'deliver', { socket, batch: `cut${seed}`, seconds: given.limitSeconds });
        delivering.catch(() => {});
        const flushes = (): number => rig.counts.reduce((sum, disk) => sum + disk.flushes, 0);
        const enough = flushes() + 150;
        await until('deliveries', () => flushes() > enough);
        await sleep((seed * 337) % 1000);
        rig.cutPower(seed);
        return delivering;
      });
      if (accepted.length === 0) throw new Error(`nothing was accepted before cut ${seed}: ${refusals[0]}`);
      all.push(...accepted);
      await volume.crash();
      await rig.restorePower();
      await rig.withoutDelays(async () => {
        await volume.mount();
        lost += await requireWhole(context, all);
      });
    }
    await rig.withoutDelays(() => volume.unmount());
    return [
      fact('cuts, modelled', given.powerCuts, 'cuts'),
      fact('accepted', all.length, 'messages'),
      cost('lost', lost, 'messages'),
    ];
  },
};

export const mailWorkloads = [deliveries, cuts];
