// What is wrong with a pool or a command, and what to do about it, in a form that a program can act on.
// The codes and actions are a public promise, which docs/problem-codes.md lists. The sentences are not.
import { DozeError, messageOf, type ErrorCode } from './errors.js';

/** By the errno of a refusal for that cause. */
// prettier-ignore
const codes = {
  EIO: ['disk-failed', 'disk-silent', 'disk-unwritable', 'disk-flawed', 'disk-unplugged', 'parity-missing', 'parity-incomplete',
    'parity-doubted', 'scrub-needed', 'files-damaged', 'index-damaged', 'records-damaged',
    'repair-interrupted', 'spare-behind', 'older-state', 'pool-failed', 'internal-error', 'new-disk-failed'],
  EINVAL: ['disk-missing', 'disk-behind', 'disk-overwritten', 'disks-diverged', 'head-missing', 'no-witness', 'not-a-member',
    'disk-given-twice', 'disk-wrong-size', 'disk-needed', 'nothing-to-copy', 'nothing-to-do', 'wrong-shape'],
  EBUSY: ['replacement-unfinished', 'already-a-member', 'busy'],
  EROFS: ['read-only'],
  ENOSPC: ['no-room'],
  ENOTSUP: ['newer-format'],
  EACCES: ['key-needed', 'key-wrong', 'not-encrypted'],
  EEXIST: ['disk-not-blank'],
} as const;
export type ProblemCode = (typeof codes)[keyof typeof codes][number];

export interface Remedy {
  readonly action:
    'mount' | 'reconnect' | 'replace' | 'remove' | 'add' | 'scrub' | 'clean' | 'restore' | 'delete' | 'repeat' | 'wait';
  readonly old?: string;
  readonly disk?: string;
  /** Mount options or flags, as they are typed: `degraded`, `accept_loss`, `reclaim=DISK`, `--force`, `--accept-loss`. */
  readonly options?: readonly string[];
}

export interface Problem {
  readonly code: ProblemCode;
  readonly message: string;
  /** Alternatives, the one that loses least first. */
  readonly remedies: readonly Remedy[];
}

export interface Warning extends Omit<Problem, 'code'> {
  readonly code: 'scrub-overdue' | 'disk-slow' | 'disk-ailing' | 'smart-failing' | 'nearly-full' | 'too-much-pinned';
}

export const problem = (code: ProblemCode, remedies: readonly Remedy[], message: string): Problem => ({
  code,
  message,
  remedies,
});

/** A mount or a command that cannot be done as things are. */
export class Refusal extends DozeError {
  readonly problem: Problem;

  constructor(code: ProblemCode, remedies: readonly Remedy[], message: string) {
    super(Object.entries<readonly string[]>(codes).find(([, all]) => all.includes(code))![0] as ErrorCode, message);
    this.problem = problem(code, remedies, message);
  }
}

export const unwritable = (disk: string, andSo = ''): Problem =>
  problem(
    'disk-unwritable',
    [remedy.replace({ old: disk })],
    `${disk} can be read but not written${andSo}; run dozefs disk replace MOUNTPOINT ${disk} NEW`,
  );

/** What a pool says once an error has turned it read-only. */
export function failureOf(cause: unknown): Refusal {
  const isFault = cause instanceof DozeError;
  const detail = isFault || !(cause instanceof Error) ? messageOf(cause) : cause.stack;
  const code = isFault ? 'pool-failed' : 'internal-error';
  return new Refusal(code, [remedy.mount()], `The pool is read-only after an error: ${detail}`);
}

/** The word by which `disk remove` is given the disks that are absent or have failed. */
export const missingDisks = 'missing';

export const remedy = {
  reconnect: { action: 'reconnect' },
  add: { action: 'add' },
  scrub: { action: 'scrub' },
  clean: { action: 'clean' },
  restore: { action: 'restore' },
  delete: { action: 'delete' },
  wait: { action: 'wait' },
  removeMissing: { action: 'remove', disk: missingDisks },
  mount: (...options: string[]): Remedy => ({ action: 'mount', options }),
  mountWithout: (disk: string, ...options: string[]): Remedy => ({ action: 'mount', disk, options }),
  repeat: (...options: string[]): Remedy => ({ action: 'repeat', options }),
  replace: (disks: Pick<Remedy, 'old' | 'disk'> = {}): Remedy => ({ action: 'replace', ...disks }),
} as const;
