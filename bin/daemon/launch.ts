// Starts the daemon as a process of its own, since V8 takes its heap settings only at start-up.
// In the foreground this process stands in for it: signals are passed on, and each ends when the other does.
import { spawn } from 'node:child_process';
import { closeSync, mkdirSync, openSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import type { Bytes } from '../../layout/base/packing.js';
import type { ProblemCode } from '../../layout/base/problem.js';
import { indexCacheBytesOf } from '../../layout/cache/cached-store.js';
import { layoutDefaults } from '../../layout/format/options.js';
import { heapLimitBytes, heapMiBFor } from '../../layout/system/heap-share.js';
import { home } from '../../native/home.js';
import { makeControlFolder, ownUid } from '../control/folder.js';
import type { MountSettings } from '../mounts/mount-options.js';
import { complain, say } from '../text/text.js';

export interface MountPlan {
  disks: string[];
  mountpoint: string;
  settings: MountSettings;
  foreground: boolean;
  /** The passphrase, or what the key file holds. The plan crosses by a socket, and is in no argument. */
  secret?: Bytes;
}

/** What the daemon tells its launcher while it starts. */
export type StartReport = { warning: string } | { failure: string; code?: ProblemCode } | { mounted: true };

/**
 * Requests leave short-lived garbage, which a young generation of 3 x 16 MiB takes without promoting it. The old one
 * grows by at most half between collections (V8 would allow 4 x), which keeps the default daemon under 512 MiB
 * resident. The last two flags shorten the slow spell after mounting, before the optimizer has caught up.
 */
export const daemonV8Flags = [
  '--min-semi-space-size=16',
  '--max-semi-space-size=16',
  '--heap-growing-percent=50',
  '--always-sparkplug',
  '--no-lazy-feedback-allocation',
];

/** Raises the heap's limit where `cache=` needs it. That takes no memory until the cache fills. */
function heapFlags({ cacheBytes = layoutDefaults.cacheBytes }: MountSettings): string[] {
  const neededMiB = heapMiBFor(indexCacheBytesOf(cacheBytes));
  return neededMiB * 2 ** 20 > heapLimitBytes ? [`--max-old-space-size=${neededMiB}`] : [];
}

const stopSignals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
const stderrFd = 2;

function defaultLogPath(): string {
  if (ownUid() === 0) return '/var/log/dozefs.log';
  return join(process.env.XDG_STATE_HOME || join(homedir(), '.local/state'), 'dozefs.log');
}

/** The log is the daemon's stderr, so that it also gets V8's last words. */
function openLog({ settings, foreground }: MountPlan): { fd: number; path: string } {
  const append = (path: string) => ({ fd: openSync(path, 'a', 0o600), path });
  if (settings.logPath) {
    try {
      return append(settings.logPath);
    } catch (error) {
      throw new DozeError('EINVAL', `the log cannot be opened (${messageOf(error)})`);
    }
  }
  if (foreground) return { fd: stderrFd, path: 'the lines above' };
  try {
    mkdirSync(dirname(defaultLogPath()), { recursive: true, mode: 0o700 });
    return append(defaultLogPath());
  } catch {
    // Early in a boot, or for a user without a home, this must not stop the mount.
    return append(join(makeControlFolder(), 'dozefs.log'));
  }
}

export interface Ending {
  exitCode: number;
  /** Why the pool was not mounted. It has been printed. */
  refusal?: string;
  code?: ProblemCode;
}

/** Returns once the pool is usable or, in the foreground, once the daemon has ended. */
export async function launchDaemon(plan: MountPlan): Promise<Ending> {
  // Reclaim may be waiting for the daemon, so its own allocations must not wait for write-back. Each thread inherits
  // that from here. It needs CAP_SYS_RESOURCE, and a missing addon is the daemon's to report.
  await import('../../native/addon.js').then(
    ({ addon }) => addon.becomeIoFlusher(),
    () => {},
  );
  const log = openLog(plan);
  const logsHere = log.fd === stderrFd;
  const entry = join(home, 'dist/bin/daemon/main.js');
  const daemon = spawn(process.execPath, [...daemonV8Flags, ...heapFlags(plan.settings), ...process.execArgv, entry], {
    cwd: '/',
    stdio: ['ignore', 'ignore', log.fd, 'ipc'],
  });
  if (!logsHere) closeSync(log.fd);
  const passOn = (): void => void daemon.kill('SIGTERM');
  for (const signal of stopSignals) process.on(signal, passOn);
  daemon.on('close', () => stopSignals.forEach((signal) => process.off(signal, passOn)));

  return new Promise((resolve, reject) => {
    let failure: string | undefined;
    let problemCode: ProblemCode | undefined;
    let mounted = false;
    daemon.on('error', reject).send(plan);
    daemon.on('message', (report: StartReport) => {
      if ('mounted' in report) {
        mounted = true;
        if (plan.foreground) return say(`Mounted ${plan.mountpoint}.`);
        daemon.disconnect();
        daemon.unref();
        return resolve({ exitCode: 0 });
      }
      failure = 'failure' in report ? report.failure : undefined;
      problemCode = 'failure' in report ? report.code : undefined;
      if (!logsHere) complain('failure' in report ? report.failure : report.warning);
    });
    daemon.on('close', (code, signal) => {
      if (code === 0 && mounted) return resolve({ exitCode: 0 });
      if (failure === undefined)
        complain((failure = `the daemon ended with ${signal ?? `status ${code}`}; see ${log.path}`));
      resolve({ exitCode: 1, refusal: mounted ? undefined : failure, code: problemCode });
    });
  });
}
