// Keeps an eye on the drives between their reads, which may be months apart: whether each is still there, and what
// SMART says. It wakes none that is there.
import { asFault } from '../base/errors.js';
import type { Timer } from '../base/host.js';
import type { LayoutOptions } from '../format/options.js';
import { pathOf } from '../members/roster.js';
import { hasFailed } from '../members/state.js';
import type { Drive } from '../disk/drive.js';
import type { Lifecycle } from '../pool/lifecycle.js';
import { postsOf, type Post } from './posts.js';

const lookEveryMs = 3000;
const askEveryMs = 1_800_000;

export class DriveWatch {
  private timer: Timer | undefined;
  /** udev takes a name away for a moment when it renews it, so one look proves nothing. */
  private readonly suspects = new WeakSet<Drive>();
  private readonly askedMs = new WeakMap<Drive, number>();

  constructor(
    private readonly lifecycle: Lifecycle,
    private readonly options: Pick<LayoutOptions, 'smart'>,
  ) {}

  start(): void {
    const { chain, clock } = this.lifecycle;
    if (!chain.members.some(({ drive }) => drive.disk.whyGone)) return;
    this.timer = clock.after(lookEveryMs, () => {
      for (const post of postsOf(chain).filter(
        ({ member }) => member.drive.disk.kind === 'device' && !hasFailed(member),
      )) {
        chain.unawaited(this.look(post));
        chain.unawaited(this.ask(post));
      }
      this.start();
    });
  }

  stop(): void {
    this.timer?.cancel();
  }

  /** A disk that is gone and does not answer drops out, if the pool can do without it. */
  async confirm({ column, member }: Post): Promise<void> {
    const { lifecycle } = this;
    const { drive } = member;
    drive.whyGone = await drive.disk.whyGone?.();
    if (drive.whyGone === undefined || lifecycle.closing || (await lifecycle.track(column.answers([member])))) return;
    const isSpared = column.trusted.some((it) => it !== member) || lifecycle.chain.canDoWithout(column);
    if (isSpared && !lifecycle.stopping) column.drop(member, `${pathOf(member)} ${drive.whyGone}`);
  }

  private async look(post: Post): Promise<void> {
    const { drive } = post.member;
    if ((await drive.disk.whyGone?.()) === undefined) {
      drive.whyGone = undefined;
      this.suspects.delete(drive);
    } else if (!this.suspects.has(drive)) this.suspects.add(drive);
    else if (drive.whyGone === undefined) await this.confirm(post);
  }

  private async ask({ member: { drive } }: Post): Promise<void> {
    const now = this.lifecycle.clock.now();
    if (drive.asleep || drive.whyGone || now - (this.askedMs.get(drive) ?? -Infinity) < askEveryMs) return;
    this.askedMs.set(drive, now);
    drive.smart =
      (await this.options.smart?.(drive.disk).catch((error: unknown) => void asFault(error))) ?? drive.smart;
  }
}
