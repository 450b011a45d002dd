// A fault replaces one piece of text in the source.

export interface Fault {
  readonly name: string;
  readonly file: string;
  /** It occurs once in the file. */
  readonly right: string;
  readonly wrong: string;
  /** A test of `npm test`, or the flags of a simulation that is given five minutes. */
  readonly caughtBy: `${string}.test` | `--${string}`;
}
