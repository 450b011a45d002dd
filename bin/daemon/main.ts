// The daemon's entry point. It takes a plan from its launcher, serves that mount, and logs to stderr.
// After an error that nothing expected, memory cannot be trusted: it writes nothing more, and the next mount recovers.
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { messageOf } from '../../layout/base/errors.js';
import { Refusal } from '../../layout/base/problem.js';
import { printable } from '../text/text.js';
import type { MountPlan, StartReport } from './launch.js';

const stop = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop.abort());

const [plan] = (await once(process, 'message')) as [MountPlan];
const logsToLauncher = plan.foreground && !plan.settings.logPath;
let starting = true;
process.title = `dozefs ${plan.mountpoint}`;

/** Every user of the pool fails with the daemon, so it should be the last but one that the OOM killer takes. */
const oomScoreAdjustment = -900;
await writeFile('/proc/self/oom_score_adj', String(oomScoreAdjustment)).catch(() => {});

function log(message: string): void {
  const prefix = logsToLauncher ? 'dozefs' : `${new Date().toISOString()} dozefs[${process.pid}] ${plan.mountpoint}`;
  try {
    writeSync(2, `${printable(`${prefix}: ${message}`)}\n`);
  } catch {
    // A full or closed log is no reason to stop serving files.
  }
}

const tell = (report: StartReport): Promise<unknown> =>
  new Promise((sent) => (process.connected ? process.send?.(report, sent) : sent(undefined)));

/** `process.exit` waits for Node's threads, and one may be in a system call that waits for this very daemon. */
function die(): void {
  process.kill(process.pid, 'SIGKILL');
}

process.on('uncaughtException', (error: unknown) => {
  const trace = (error instanceof Error && error.stack) || String(error);
  for (const line of `internal error, so the daemon kills itself: ${trace}`.split('\n')) log(line);
  die();
});
// `kill -9` of `dozefs mount -f` must be what it seems.
if (plan.foreground) process.on('disconnect', die);

try {
  if (plan.secret !== undefined) {
    (await import('../../native/addon.js')).addon.forbidDumps();
    // Node would open its debugger to every local user.
    process.on('SIGUSR1', () => {});
  }
  // Loaded here so that a missing addon is reported like any other failure to start.
  const { runMount } = await import('./mounted-pool.js');
  await runMount(plan, stop.signal, {
    log,
    warn(warning) {
      log(warning);
      if (starting) void tell({ warning });
    },
    mounted() {
      starting = false;
      if (!logsToLauncher) log(`mounted ${plan.disks.join(', ')}`);
      void tell({ mounted: true });
    },
  });
  log('unmounted');
  process.exit(0);
} catch (error) {
  log(messageOf(error));
  await tell({ failure: messageOf(error), code: error instanceof Refusal ? error.problem.code : undefined });
  process.exit(1);
}
