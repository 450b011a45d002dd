// What the steps of a long job are given.

export interface Job {
  /** Aborted by a cancel. A step looks at it wherever a crash could stop it too. */
  readonly signal: AbortSignal;
  report(step: string, doneBytes: number, totalBytes: number): void;
  /** Set if other work goes over the same disks beside this. */
  readonly convoy?: Convoy;
}

export interface Convoy {
  /** The most to read between two calls of `reach`. */
  readonly stepBytes: number;
  /** Settles when the others have come near this offset in a column. Infinity lets them go on alone. */
  reach(offset: number): Promise<void>;
}

/** For steps whose progress would mislead. Without `job`, for work that no command waits for. */
export const unreported = (job?: Job): Job => ({ signal: job?.signal ?? new AbortController().signal, report() {} });
