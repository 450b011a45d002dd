// `dozefs status`.
import { messageOf } from '../../layout/base/errors.js';
import { ask, DaemonGone } from '../control/client.js';
import type { MountStatus, SilentMount } from '../control/messages.js';
import { canonicalPath, findMount, mountedPools, mountUnder, type Mount } from '../mounts/mount-table.js';
import { jsonText } from '../text/text.js';
import { watch } from '../text/watch.js';
import { statusMetrics } from './status-metrics.js';
import { listText, statusText, styleFor } from './status-text.js';

export interface StatusFlags {
  json?: boolean;
  prometheus?: boolean;
  verbose?: boolean;
  watch?: boolean;
}

/** 1 is taken: it means that the command itself failed. */
const exitCodes = { healthy: 0, unknown: 1, degraded: 2, failed: 3, dead: 3 };
const answerLimitMs = 30_000;

const statusOf = (mount: Mount): Promise<MountStatus> => ask(mount, { command: 'status' }, { limitMs: answerLimitMs });

const orSilence = (mount: Mount): Promise<MountStatus | SilentMount> =>
  statusOf(mount).catch((error: unknown) => ({
    mountpoint: mount.mountpoint,
    health: error instanceof DaemonGone ? 'dead' : 'unknown',
    problems: [messageOf(error)],
  }));

const allPools = (): Promise<(MountStatus | SilentMount)[]> => Promise.all(mountedPools().map(orSilence));

/** A collector's `status --prometheus > new && mv new old` must not keep the old file just when the pool is gone. */
async function metrics(typed: string | undefined): Promise<string> {
  if (typed === undefined) return statusMetrics(await allPools());
  const mountpoint = await canonicalPath(typed);
  const mount = mountUnder(mountpoint);
  return statusMetrics([mount ? await orSilence(mount) : { mountpoint, health: 'dead', problems: [] }]);
}

async function report(typed: string | undefined, { json, verbose }: StatusFlags) {
  const style = styleFor(process.stdout, process.env);
  if (typed !== undefined) {
    const pool = await statusOf(await findMount(typed));
    return { text: json ? jsonText(pool) : statusText(pool, style, verbose), exitCode: exitCodes[pool.health] };
  }
  const pools = await allPools();
  const inFull = (pool: MountStatus | SilentMount): string =>
    'pid' in pool ? statusText(pool, style, true) : listText([pool], style);
  return {
    text: json
      ? jsonText(pools)
      : verbose && pools.length > 0
        ? pools.map(inFull).join('\n\n')
        : listText(pools, style),
    exitCode: Math.max(0, ...pools.map(({ health }) => exitCodes[health])),
  };
}

export async function status(typed: string | undefined, flags: StatusFlags): Promise<number | void> {
  if (flags.prometheus) return console.log(await metrics(typed));
  if (flags.watch) {
    const next = async (): Promise<string> => (await report(typed, flags)).text;
    return flags.json ? watch(async () => (await next()).replace(/\n */g, ''), 'lines') : watch(next, 'screen');
  }
  const { text, exitCode } = await report(typed, flags);
  console.log(text);
  return exitCode;
}
