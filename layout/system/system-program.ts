// Runs an administrator's tool, such as hdparm or blkid: with its arguments as they are, a time limit, and bounded output.
import { spawn } from 'node:child_process';

/** An ordinary user's PATH lacks these, and mount(8) may give its helper none at all. */
const systemFolders = ['/usr/local/sbin', '/usr/sbin', '/sbin', '/usr/bin', '/bin'];
const maxOutputChars = 262_144;
const starter = 'dozefs-start';
const unstartedCodes: Partial<Record<number, string>> = { 126: 'EACCES', 127: 'ENOENT' };

/**
 * Node stands still until a child has found and loaded its program, which may take the help of this very daemon. So the
 * child is the system's shell, and only that looks for the program.
 */
export const startedApart = (program: string, args: string[]): [string, string[]] => [
  '/bin/sh',
  ['-c', 'exec "$@"', starter, program, ...args],
];

/** Why a program that was started so did not run. */
export const unstartedCode = (status: number | null, stderr: string): string | undefined =>
  stderr.startsWith(`${starter}:`) ? unstartedCodes[status ?? 0] : undefined;

export type Outcome =
  | { ended: 'exit'; status: number | null; stdout: string; stderr: string }
  | { ended: 'timeout' }
  | { ended: 'unstarted'; code: string };

export function runProgram(program: string, args: string[], limitMs: number): Promise<Outcome> {
  return new Promise((resolve) => {
    const PATH = [process.env.PATH, ...systemFolders].filter(Boolean).join(':');
    const child = spawn(...startedApart(program, args), { env: { ...process.env, PATH, LC_ALL: 'C' }, stdio: 'pipe' });
    const output = { stdout: '', stderr: '' };
    for (const name of ['stdout', 'stderr'] as const) {
      child[name]?.setEncoding('utf8').on('data', (text: string) => {
        if (output[name].length < maxOutputChars) output[name] += text;
      });
    }
    child.stdin?.destroy();
    // A process stuck in an ioctl outlives SIGKILL, so its end is not waited for.
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      child.stdout?.destroy();
      child.stderr?.destroy();
      child.unref();
      resolve({ ended: 'timeout' });
    }, limitMs);
    child.on('error', (error: NodeJS.ErrnoException) => {
      clearTimeout(timer);
      resolve({ ended: 'unstarted', code: error.code ?? error.message });
    });
    child.on('close', (status) => {
      clearTimeout(timer);
      const code = unstartedCode(status, output.stderr);
      resolve(code ? { ended: 'unstarted', code } : { ended: 'exit', status, ...output });
    });
  });
}
