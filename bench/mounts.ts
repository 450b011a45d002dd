// One mount, in the kernel or served by a daemon that is our child.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Child, run, type Argv } from './children.js';
import { checkInterrupt, defer } from './cleanup.js';

const pollMs = 5;
const mountLimitMs = 120_000;
/** Unmounting writes back all that the page cache holds. */
const unmountLimitSeconds = 600;
const abandonLimitSeconds = 30;
const daemonLimitSeconds = 24 * 3600;

export interface MountPlan {
  readonly path: string;
  readonly mount: Argv;
  /** The command stays in the foreground until it is unmounted, having printed this once it serves. */
  readonly daemonSays?: string;
}

function isMounted(path: string): boolean {
  const escaped = path.replace(
    /[ \t\n\\]/g,
    (character) => `\\${character.charCodeAt(0).toString(8).padStart(3, '0')}`,
  );
  return readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .some((line) => line.split(' ')[4] === escaped);
}

export class Mount {
  private daemon: Child | undefined;

  constructor(private readonly plan: MountPlan) {
    defer(() => this.abandon());
  }

  async attach(): Promise<void> {
    const { path, mount, daemonSays } = this.plan;
    checkInterrupt();
    if (daemonSays === undefined) return void (await run(mount, { shielded: true }));
    const daemon = (this.daemon = new Child(mount, { shielded: true, limitSeconds: daemonLimitSeconds }));
    const deadlineMs = performance.now() + mountLimitMs;
    while (!daemon.stdout.includes(daemonSays) || !isMounted(path)) {
      if (performance.now() > deadlineMs) daemon.kill('did not mount in time');
      if (!daemon.running) throw new Error(`${mount[0]} mounted nothing: ${await daemon.output()}`);
      await sleep(pollMs);
    }
  }

  /** Returns once the daemon has ended too: it may write after umount has returned. */
  async detach(): Promise<void> {
    await run(['umount', this.plan.path], { limitSeconds: unmountLimitSeconds });
    const limit = setTimeout(() => this.daemon?.kill('outlived its mount'), unmountLimitSeconds * 1000);
    await this.daemon?.output().finally(() => clearTimeout(limit));
    clearTimeout(limit);
  }

  /** Ends the daemon with SIGKILL, and clears the mountpoint. */
  async abandon(): Promise<void> {
    this.daemon?.kill();
    await this.daemon?.ended;
    if (!isMounted(this.plan.path)) return;
    const options = { shielded: true, limitSeconds: abandonLimitSeconds };
    await run(['umount', this.plan.path], options).catch(() => run(['umount', '--lazy', this.plan.path], options));
  }
}
