// The one error type: an errno for the kernel and a sentence for people.
import { constants } from 'node:os';

export type ErrorCode = keyof typeof constants.errno;

export class DozeError extends Error {
  override readonly name = 'DozeError';
  /** Positive, as in errno.h. */
  readonly errno: number;

  constructor(
    readonly code: ErrorCode,
    message: string,
  ) {
    super(message);
    this.errno = constants.errno[code];
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** For a handler of faults. Any other error is a bug, and is thrown on (invariant 18). */
export function asFault(error: unknown): DozeError {
  if (error instanceof DozeError) return error;
  throw error;
}

export function assert(condition: unknown, invariant: string): asserts condition {
  if (!condition) throw new Error(`dozefs broke its own rule: ${invariant}`);
}

export const capitalised = (words: string): string => words[0].toUpperCase() + words.slice(1);
