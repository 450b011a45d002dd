// What the steps of a long job are given.

export interface Job {
  /** Aborted by a cancel. A step looks at it wherever a crash could stop it too. */
  readonly signal: AbortSignal;
  report(step: string, doneBytes: number, totalBytes: number): void;
}

/** For steps whose progress would mislead. Without `job`, for work that no command waits for. */
export const unreported = (job?: Job): Job => ({ signal: job?.signal ?? new AbortController().signal, report() {} });
