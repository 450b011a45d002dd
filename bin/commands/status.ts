// `dozefs status`.
import { setTimeout as pause } from 'node:timers/promises';
import { ask } from '../control/client.js';
import type { MountStatus } from '../control/messages.js';
import { findMount } from '../mounts/mount-table.js';
import { statusMetrics } from './status-metrics.js';
import { statusText, styleFor } from './status-text.js';
import { jsonText } from '../text/text.js';

export interface StatusFlags {
  json?: boolean;
  prometheus?: boolean;
  watch?: boolean;
}

/** 1 is taken: it means that the command itself failed. */
const exitCodes = { healthy: 0, degraded: 2, failed: 3 };
const refreshMs = 1000;
const answerLimitMs = 30_000;

function render(pool: MountStatus, { json, prometheus, watch }: StatusFlags): string {
  if (json) return watch ? jsonText(pool).replace(/\n */g, '') : jsonText(pool);
  if (prometheus) return statusMetrics(pool);
  const text = statusText(pool, styleFor(process.stdout, process.env));
  if (!watch) return text;
  // Each line is drawn over the old one and its rest erased, which does not flicker as clearing the screen would.
  const redraws = process.stdout.isTTY && process.env.TERM !== 'dumb';
  return redraws ? `\x1b[H${text.replaceAll('\n', '\x1b[K\n')}\x1b[J` : `${text}\n`;
}

export async function status(mountpoint: string, flags: StatusFlags): Promise<number> {
  for (; ; await pause(refreshMs)) {
    const pool = await ask(await findMount(mountpoint), { command: 'status' }, { limitMs: answerLimitMs });
    console.log(render(pool, flags));
    // A collector's `status --prometheus > new && mv new old` must not stop just when the pool is degraded.
    if (!flags.watch) return flags.prometheus ? 0 : exitCodes[pool.health];
  }
}
