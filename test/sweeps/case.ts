// A case of a sweep, and the promises that it can find broken.

export type Promised =
  /** Bytes that still have a source read. */
  | 'keeps-data'
  /** What reads is what was written. */
  | 'true-bytes'
  /** What is lost is listed, and only that is given up. */
  | 'lists-losses'
  /** No acknowledged file vanishes unasked. */
  | 'keeps-time'
  | 'true-health'
  /** Advice leads to a healthy, writable pool. */
  | 'no-dead-end'
  /** A crash, an unmount or a cancel is no fault of a disk. */
  | 'blames-no-disk'
  /** A command has done what it reports. */
  | 'true-report'
  /** A disk that holds something is not written unasked. */
  | 'erases-nothing'
  /** Every error is a DozeError, and nothing hangs. */
  | 'no-bug';

export class Broken extends Error {
  constructor(
    readonly promised: Promised,
    detail: string,
  ) {
    super(detail);
  }
}

export function demand(holds: unknown, promised: Promised, detail: string): asserts holds {
  if (!holds) throw new Broken(promised, detail);
}

/** Hears of each step of a case. */
export type Log = (line: string) => void;

export interface Case {
  readonly name: string;
  /** It repeats a neighbour with a small change, so it runs only when it is named or the run is thorough. */
  readonly isExtra?: boolean;
  run(log: Log): Promise<void>;
}

/** Cases that share their preparation. All their names begin with its own. */
export interface Group {
  readonly name: string;
  cases(): Promise<Case[]>;
}
