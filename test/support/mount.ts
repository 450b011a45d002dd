// Real pools for tests: image files in a temporary folder, driven through the dozefs command.
// A call on a hung mount cannot be interrupted, so every time limit ends by killing the daemon, which frees it.
import test from 'ava';
import { spawn } from 'node:child_process';
import {
  accessSync,
  chmodSync,
  constants,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ask } from '../../bin/control/client.js';
import { mountAt, mountTable } from '../../bin/mounts/mount-table.js';
import { unmountPath } from '../../fs/fuse/mounting.js';

export const projectRoot = fileURLToPath(new URL('../../..', import.meta.url));
export const command = join(projectRoot, 'dist/bin/dozefs.js');
export const isRoot = process.geteuid() === 0;

/** Any user can run the system's own, which may not be true of the first on the PATH. */
const python = existsSync('/usr/bin/python3') ? '/usr/bin/python3' : 'python3';

function canMount() {
  try {
    accessSync('/dev/fuse', constants.R_OK | constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** Serial tests, listed as skipped where they cannot run. */
export const mountTest = canMount() ? test.serial : test.serial.skip;
export const rootTest = isRoot ? mountTest : test.serial.skip;

export const hasFuseNative = await import('fuse-native').then(
  () => true,
  () => false,
);

/** Declares a test for each driver, and passes its name to the body. */
export function driverTest(title, body, declare = mountTest) {
  for (const driver of ['kernel', 'fuse-native']) {
    const canRun = driver === 'kernel' || hasFuseNative;
    (canRun ? declare : test.serial.skip)(`${driver}: ${title}`, (t) => body(t, driver));
  }
}

/** Starts a program. `done` gives {status, stdout, stderr}, or rejects once `limitSeconds` have passed. */
export function start(program, args, { limitSeconds = 60, input = '', env = {}, ...options } = {}) {
  const child = spawn(program, args, { ...options, env: { ...process.env, LC_ALL: 'C', ...env } });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => undefined).end(input);
  const done = new Promise((resolve, reject) => {
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      reject(new Error(`${program} ${args.join(' ')} took over ${limitSeconds} s\n${output.stderr}`));
    }, limitSeconds * 1000);
    child.on('error', reject).on('close', (status, signal) => {
      clearTimeout(timer);
      resolve({ status: status ?? signal, ...output });
    });
  });
  return { child, output, done };
}

export const tryRun = (program, args, options?) => start(program, args, options).done;

/** Returns what the program printed, and throws unless it succeeded. */
export async function run(program, args, options?) {
  const { status, stdout, stderr } = await tryRun(program, args, options);
  if (status !== 0) throw new Error(`${program} ${args.join(' ')} ended with ${status}\n${stdout}${stderr}`);
  return stdout.trimEnd();
}

/** For the start of a script in a new mount namespace: its copies of other tests' mounts would keep those from ending. */
export const dropCopies = `findmnt -rn -t fuse.dozefs,fuseblk.dozefs -o TARGET |
    while read -r target; do umount -cl "$(printf %b "$target")" || true; done`;

export const dozefs = (...args) => run(process.execPath, [command, ...args]);
export const tryDozefs = (...args) => tryRun(process.execPath, [command, ...args]);

export async function until(what, condition, limitSeconds = 30) {
  for (const deadline = Date.now() + limitSeconds * 1000; !(await condition()); await pause(20)) {
    if (Date.now() > deadline) throw new Error(`waited ${limitSeconds} s for ${what}`);
  }
}

/** Tells a process from a later one with its id. Undefined once it has ended. */
function startTimeOf(pid) {
  try {
    const fields = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ').at(-1).split(' ');
    const [state, threads, startTime] = [fields[0], fields[17], fields[19]];
    return state === 'Z' && threads === '1' ? undefined : startTime;
  } catch {
    return undefined;
  }
}

export class TestPool {
  readonly folder = realpathSync(mkdtempSync(join(tmpdir(), 'dozefs-test-')));
  readonly mountpoint = join(this.folder, 'mnt');
  disks = [];
  /** For each mount that names no others. */
  options = [];
  private daemon;
  private watchdog;
  private readonly cleanups = [];

  /** No mount lasts longer than `limitSeconds`. That is what bounds this process's own asynchronous calls on it. */
  constructor(private readonly limitSeconds = 120) {
    chmodSync(this.folder, 0o755);
    mkdirSync(this.mountpoint);
  }

  path(...names) {
    return join(this.mountpoint, ...names);
  }

  /** `disks` is a list of paths, or how many images to make. */
  async format({ disks = 3, size = '256M', mkfs = [] } = {}) {
    this.disks = Array.isArray(disks) ? disks : Array.from({ length: disks }, (_, i) => join(this.folder, `${i}.img`));
    await dozefs('mkfs', '--size', size, ...mkfs, ...this.disks);
  }

  async mount(options = this.options) {
    const line = [`log=${join(this.folder, 'log')}`, 'nowarm_up', ...options].join();
    await dozefs('mount', '-o', line, ...this.disks, this.mountpoint);
    const { pid } = await ask(mountAt(this.mountpoint), { command: 'status' }, { limitMs: 30_000 });
    this.daemon = { pid, startTime: startTimeOf(pid) };
    clearTimeout(this.watchdog);
    this.watchdog = setTimeout(() => this.kill(), this.limitSeconds * 1000).unref();
  }

  async umount() {
    await dozefs('umount', this.mountpoint);
  }

  async remount(options?) {
    await this.umount();
    await this.mount(options);
  }

  get daemonIsAlive() {
    return this.daemon?.startTime !== undefined && startTimeOf(this.daemon.pid) === this.daemon.startTime;
  }

  signal(name) {
    if (this.daemonIsAlive) process.kill(this.daemon.pid, name);
  }

  /** kill -9. The dead mount stays until the next `mount` or `umount`. */
  async kill() {
    this.signal('SIGKILL');
    await until('the daemon to die', () => !this.daemonIsAlive);
  }

  async status() {
    const { stdout, stderr } = await tryDozefs('status', '--json', this.mountpoint);
    if (!stdout) throw new Error(stderr);
    return JSON.parse(stdout);
  }

  /** What the daemon has said, over all mounts. */
  get log() {
    return readFileSync(join(this.folder, 'log'), 'utf8');
  }

  /** Runs a bash script in the mount, with `dozefs` as a command. `uid` and `gid` make it someone else. */
  sh(script, options?) {
    // The shell enters the mount itself: spawn would block this process while the child did.
    const prelude = 'set -euo pipefail; cd "$MNT"; dozefs() { "$NODE" "$DOZEFS" "$@"; }';
    return run('bash', ['-c', `${prelude}\n${script}`], this.childOptions(options));
  }

  /** Runs Python in the mount, after syscalls.py. Returns what it passed to `report`, in order. */
  async python(script, options?) {
    const lines = script.split('\n').filter((line) => line.trim());
    const indent = lines[0].search(/\S/);
    const prelude = readFileSync(join(projectRoot, 'test/support/syscalls.py'), 'utf8');
    const input = `${prelude}\n${lines.map((line) => line.slice(indent)).join('\n')}\n`;
    const printed = await run(python, ['-IS', '-'], { ...this.childOptions(options), input });
    return printed ? printed.split('\n').map((line) => JSON.parse(line)) : [];
  }

  /** Runs before the pool goes, newest first. */
  beforeDispose(cleanup) {
    this.cleanups.unshift(cleanup);
  }

  async dispose() {
    try {
      for (const cleanup of this.cleanups.splice(0)) await cleanup();
    } finally {
      clearTimeout(this.watchdog);
      // A daemon that ends cleanly removes its control socket.
      this.signal('SIGTERM');
      await until('the daemon to end', () => !this.daemonIsAlive, 10).catch(() => undefined);
      await this.kill();
      const left = mountTable().filter(({ mountpoint }) => mountpoint.startsWith(`${this.folder}/`));
      for (const { mountpoint } of left.reverse()) await unmountPath(mountpoint, { lazy: true });
      rmSync(this.folder, { recursive: true, force: true });
    }
  }

  private childOptions({ env = {}, ...options } = {}) {
    const names = { MNT: this.mountpoint, OUTSIDE: this.folder, NODE: process.execPath, DOZEFS: command };
    return { cwd: '/', ...options, env: { ...names, ...env } };
  }
}

/** A pool that is neither formatted nor mounted, and is gone when the test ends. */
export function emptyPool(t, limitSeconds?) {
  const pool = new TestPool(limitSeconds);
  t.teardown(() => pool.dispose());
  return pool;
}

export async function mountedPool(t, { options = [], limitSeconds = undefined, ...format } = {}) {
  const pool = emptyPool(t, limitSeconds);
  pool.options = options;
  await pool.format(format);
  await pool.mount();
  return pool;
}
