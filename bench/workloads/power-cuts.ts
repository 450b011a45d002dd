// Cuts the power of small modelled disks under load, again and again.
// With mirrors or parity, each cut also costs as many disks as the pool can lose, which are then replaced.
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../../test/support/random.js';
import { run } from '../children.js';
import { scoped } from '../cleanup.js';
import { cost, fact } from '../results.js';
import { Rig } from '../rig.js';
import { stepsIn } from '../tasks/power-cuts.js';
import { inClient } from './in-client.js';
import { command, poolOn, statusOf, until } from './pools.js';
import { MiB, type Workload } from './workload.js';
import { diskFlags } from '../filesystems.js';

/** Of all disks together. */
const rawBytes = 512 * MiB;
const minDiskBytes = 128 * MiB;
/** With less, segments die whole as fast as they are needed, and nothing is cleaned. */
const archiveShare = 0.7;
const keptRounds = 4;
const maxLoadMs = 2000;
const maxCleanerWaitMs = 8000;

export const powerCuts: Workload = {
  name: 'power-cuts',
  dozefsOnly: true,
  ownDisks: true,
  async run(context) {
    const { scratch, shape } = context;
    const disks = context.volume.devices.length;
    const rig = await Rig.up(scratch, disks, Math.max(minDiskBytes, MiB * Math.floor(rawBytes / MiB / disks)));
    const margin = shape.filter((flag) => flag === '--mirror' || flag === '--parity').length;
    const singles = [...rig.paths.keys()].map((nth) => [nth]);
    const pairs = singles.flatMap(([first]) => singles.slice(first + 1).map(([second]) => [first, second]));
    const ssds = shape
      .filter((flag) => diskFlags.includes(flag))
      .flatMap((flag, nth) => (flag === '--landing' ? nth : []));
    const keepsSsd = (lost: number[]): boolean => ssds.length === 0 || ssds.some((nth) => !lost.includes(nth));
    const losses = (margin > 1 ? pairs : singles).filter(keepsSsd);
    const volume = poolOn(context, rig.paths, shape, ['nowarm_up']);
    const random = new Random(1);
    const rounds: { folder: string; ledger: string }[] = [];
    const check = async (when: string): Promise<number> => {
      const lost = await inClient(context, 'checkLedgers', { ledgers: rounds.map(({ ledger }) => ledger) });
      if (lost.length > 0) throw new Error(`${when}: ${lost.slice(0, 5).join('; ')}`);
      return lost.length;
    };
    const replace = (lost: number[], when: string): Promise<void> =>
      scoped(async () => {
        const left = rig.paths.filter((_, nth) => !lost.includes(nth));
        // A disk by itself cannot show that it is the latest.
        const options = [
          'degraded',
          'nowarm_up',
          ...(left.length === 1 && shape.includes('--parity') ? ['accept_loss'] : []),
        ];
        const degraded = poolOn(context, left, shape, options);
        for (const nth of lost) await rig.renew(nth);
        await degraded.mount();
        await check(`${when}, without disk ${lost.join(' and ')}`);
        await command('disk', 'replace', degraded.path, 'missing', ...lost.map((nth) => rig.paths[nth]));
        await degraded.unmount();
      });
    let [steps, lost, cleaning] = [0, 0, 0];
    await volume.format();
    await volume.mount();
    const archive = { path: join(volume.path, 'archive'), bytes: archiveShare * (await statusOf(volume)).totalBytes };
    await rig.withoutDelays(() => inClient(context, 'makeArchive', archive));
    for (let seed = 0; seed < context.powerCuts; seed++) {
      const round = { folder: join(volume.path, `round${seed}`), ledger: join(scratch, `ledger${seed}`) };
      rounds.push(round);
      const cleanedBytes = async (): Promise<number> => {
        const { cleaner, landing } = await statusOf(volume);
        return cleaner.cleanedBytes + (landing?.movedBytes ?? 0);
      };
      const cleanedBefore = await cleanedBytes();
      const writing = inClient(context, 'writeUntilCut', { ...round, seed, archive });
      writing.catch(() => {});
      await until('the writers to begin', () => existsSync(round.ledger));
      // Every other cut waits for the cleaner.
      const untilMs = performance.now() + (seed % 2) * maxCleanerWaitMs;
      await until('the cleaner', async () => performance.now() > untilMs || (await cleanedBytes()) > cleanedBefore);
      await sleep(random.below(maxLoadMs));
      cleaning += Number((await cleanedBytes()) > cleanedBefore);
      rig.cutPower(seed);
      await writing;
      await volume.crash();
      await rig.restorePower();
      await rig.withoutDelays(async () => {
        if (margin > 0) await replace(losses[seed % losses.length], `after cut ${seed}`);
        await volume.mount();
        lost += await check(`after cut ${seed}`);
        steps += stepsIn(round.ledger).length;
        for (const { folder, ledger } of rounds.splice(0, rounds.length - keptRounds)) {
          await run(['rm', '-rf', folder]);
          rmSync(ledger);
        }
      });
    }
    await rig.withoutDelays(() => command('scrub', volume.path).then(() => volume.unmount()));
    for (const { ledger } of rounds) rmSync(ledger);
    return [
      fact('cuts, modelled', context.powerCuts, 'cuts'),
      fact('cuts of a load that the mover had run beside', cleaning, 'cuts'),
      fact('steps acknowledged', steps, 'steps'),
      cost('files lost or wrong', lost, 'files'),
    ];
  },
};
