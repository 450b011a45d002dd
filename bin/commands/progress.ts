// Shows long work on stderr: a bar on a terminal, and a plain line at each tenth elsewhere.
import { SingleBar } from 'cli-progress';
import type { Pace, Progress } from '../../journal/api/pool-admin.js';
import { ask } from '../control/client.js';
import type { Request, Results } from '../control/messages.js';
import { findMount } from '../mounts/mount-table.js';
import { complain, formatBytes, paceText, printable, shellWord } from '../text/text.js';

const percentOf = (done: number, total: number): number => (done >= total ? 100 : Math.floor((100 * done) / total));
const amountOf = (done: number, total: number, pace?: Pace): string =>
  `${formatBytes(done)} of ${formatBytes(total)}${paceText(pace)}`;

const interruptedExitCode = 130;

export function progressLines(print: (line: string) => void): Progress {
  let last = '';
  return (step, done, total, pace) => {
    const percent = percentOf(done, total);
    const milestone = `${step} ${Math.floor(percent / 10)}`;
    if (milestone !== last)
      print(printable(step) + (total === 0 ? '' : `: ${percent}% (${amountOf(done, total, pace)})`));
    last = milestone;
  };
}

export async function withProgress<T>(work: (progress: Progress) => Promise<T>): Promise<T> {
  if (!process.stderr.isTTY || process.env.TERM === 'dumb') return work(progressLines(console.error));
  let bar: SingleBar | undefined;
  let shownStep: string | undefined;
  try {
    return await work((step, done, total, pace) => {
      if (step !== shownStep || (!bar && total > 0)) {
        bar?.stop();
        [bar, shownStep] = [undefined, step];
        if (total === 0) return console.error(printable(step));
        // With `linewrap` the library leaves the terminal's modes alone, so Ctrl-C has nothing to restore.
        bar = new SingleBar({ format: '{step} [{bar}] {percentage}%  {amount}', barsize: 10, linewrap: true });
        bar.start(100, 0, { step: printable(step), amount: '' });
      }
      bar?.update(percentOf(done, total), { amount: amountOf(done, total, pace) });
    });
  } finally {
    bar?.stop();
  }
}

/** Asks the daemon of a mount, and shows its progress. */
export async function perform<R extends Request>(mountpoint: string, request: R): Promise<Results[R['command']]> {
  const mount = await findMount(mountpoint);
  const leave = (): void => {
    const place = shellWord(mount.mountpoint);
    if (process.stderr.isTTY) console.error();
    complain(`the job goes on; dozefs status ${place} shows it, and dozefs cancel ${place} stops it`);
    process.exit(interruptedExitCode);
  };
  if (request.command !== 'status' && request.command !== 'clear') process.once('SIGINT', leave);
  return withProgress((progress) => ask(mount, request, { progress })).finally(() => process.off('SIGINT', leave));
}
