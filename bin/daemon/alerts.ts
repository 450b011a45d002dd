// Runs the program of `on_health=`: once at a time, with no shell, and never in the way of the pool.
import { constants } from 'node:fs';
import { access, stat } from 'node:fs/promises';
import { DozeError } from '../../layout/base/errors.js';
import { runProgram } from '../../layout/system/system-program.js';
import type { MountStatus } from '../control/messages.js';

type Report = Pick<MountStatus, 'health' | 'mountpoint' | 'problems'> & Partial<Pick<MountStatus, 'warnings'>>;

const programLimitMs = 60_000;
const lookEveryMs = 1000;
/** While the health stays the same. A scrub may change the count of damaged files all the time. */
const repeatAfterMs = 60_000;
/** A warning is told once, and again only if it has been gone for so long. */
const forgetAfterMs = 86_400_000;

export async function checkAlertProgram(program: string): Promise<void> {
  const isRunnable = await access(program, constants.X_OK).then(
    async () => (await stat(program)).isFile(),
    () => false,
  );
  if (!isRunnable) throw new DozeError('EINVAL', `on_health: ${program} is not a program that can be run`);
}

export async function alert(
  program: string,
  { health, mountpoint, problems, warnings = [] }: Report,
  log: (message: string) => void,
): Promise<void> {
  const outcome = await runProgram(
    program,
    [health, mountpoint, ...problems, ...warnings.map(({ message }) => message)],
    programLimitMs,
  );
  if (outcome.ended === 'timeout') log(`${program} was killed after ${programLimitMs / 1000} s`);
  else if (outcome.ended === 'unstarted') log(`${program} could not be started (${outcome.code})`);
  else if (outcome.status !== 0) log(`${program} failed: ${outcome.stderr.trim() || `status ${outcome.status}`}`);
}

/** Returns the function that takes a last look, and stops. */
export function watchHealth(program: string, report: () => Report, log: (message: string) => void): () => void {
  let told = { health: 'healthy', problems: '', atMs: -Infinity };
  let isRunning = false;
  const warnedMs = new Map<string, number>();
  const look = (): void => {
    if (isRunning) return;
    const [now, atMs] = [report(), performance.now()];
    const problems = now.problems.join('\n');
    // Their messages have counts in them.
    const keys = (now.warnings ?? []).map(({ code, remedies }) => JSON.stringify([code, remedies]));
    const hasNewWarning = keys.some((key) => atMs - (warnedMs.get(key) ?? -Infinity) > forgetAfterMs);
    for (const key of keys) warnedMs.set(key, atMs);
    if (
      !hasNewWarning &&
      now.health === told.health &&
      (problems === told.problems || atMs - told.atMs < repeatAfterMs)
    )
      return;
    [told, isRunning] = [{ health: now.health, problems, atMs }, true];
    void alert(program, now, log).finally(() => (isRunning = false));
  };
  const timer = setInterval(look, lookEveryMs).unref();
  look();
  return () => {
    clearInterval(timer);
    look();
  };
}
