// Child processes. Each has a time limit, and a process group of its own so that its children end with it.
import { spawn } from 'node:child_process';
import { accessSync, constants } from 'node:fs';
import { delimiter, join } from 'node:path';
import { checkInterrupt } from './cleanup.js';

const searchPath = [process.env.PATH ?? '', '/usr/sbin', '/sbin'].join(delimiter);
const defaultLimitSeconds = 120;
/** A process that waits for a stuck mount outlives SIGKILL, until the mount's daemon ends. */
const killPatienceMs = 5000;
const quotedCharacters = 600;

export type Argv = readonly string[];

export interface ChildOptions {
  limitSeconds?: number;
  env?: NodeJS.ProcessEnv;
  /** Ctrl-C does not end it: it cleans up, or holds something that is released in order. */
  shielded?: boolean;
}

const interruptible = new Set<Child>();

export function interruptChildren(): void {
  for (const child of interruptible) child.kill('was interrupted');
}

export class Child {
  stdout = '';
  stderr = '';
  running = true;
  /** Settles with why it failed, or undefined if it succeeded. */
  readonly ended: Promise<string | undefined>;
  private readonly pid: number | undefined;
  private killedBecause: string | undefined;
  private finish: (failure: string | undefined) => void = () => undefined;

  constructor(
    private readonly argv: Argv,
    { limitSeconds = defaultLimitSeconds, env, shielded }: ChildOptions = {},
  ) {
    if (!shielded) checkInterrupt();
    const child = spawn(argv[0], argv.slice(1), {
      detached: true,
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...process.env, PATH: searchPath, LC_ALL: 'C', ...env },
    });
    this.pid = child.pid;
    if (!shielded) interruptible.add(this);
    child.stdout.setEncoding('utf8').on('data', (text: string) => (this.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text: string) => (this.stderr += text));
    const limit = setTimeout(() => this.kill(`took over ${limitSeconds} s`), limitSeconds * 1000);
    this.ended = new Promise((resolve) => {
      this.finish = (failure) => {
        this.running = false;
        clearTimeout(limit);
        interruptible.delete(this);
        for (const stream of [child.stdout, child.stderr]) stream.destroy();
        child.unref();
        resolve(failure);
      };
    });
    child.on('error', (error) => this.finish(`could not start: ${error.message}`));
    child.on('close', (code, signal) =>
      this.finish(this.killedBecause ?? (code === 0 ? undefined : `ended with ${signal ?? `status ${code}`}`)),
    );
  }

  kill(because = 'was killed'): void {
    if (!this.running || this.pid === undefined) return;
    this.killedBecause ??= because;
    try {
      process.kill(-this.pid, 'SIGKILL');
    } catch {
      // It has just ended by itself.
    }
    setTimeout(() => this.finish(this.killedBecause), killPatienceMs).unref();
  }

  /** Its standard output, once it has succeeded. */
  async output(): Promise<string> {
    const failure = await this.ended;
    if (failure === undefined) return this.stdout;
    const said = (this.stderr.trim() || this.stdout.trim()).slice(-quotedCharacters);
    throw new Error(`${this.argv.join(' ')} ${failure}${said && `: ${said}`}`);
  }
}

export const run = async (argv: Argv, options?: ChildOptions): Promise<string> => new Child(argv, options).output();

export function findProgram(name: string): string | undefined {
  const candidates = searchPath.split(delimiter).map((folder) => join(folder, name));
  return candidates.find((path) => {
    try {
      accessSync(path, constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

export async function secondsOf(work: () => unknown): Promise<number> {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}
