// What a run is narrowed to. It changes what a seed draws, so a replay needs it too.

export interface Focus {
  /** Only pools that begin with at least so many parity disks are drawn. */
  readonly parity?: number;
  /** Every seed uses snapshots. */
  readonly snapshots?: boolean;
  /** Every pool begins with a landing link. */
  readonly landing?: boolean;
  readonly encrypted?: boolean;
  /** Every crash is struck by a mishap that has this word in its name, if one can apply. */
  readonly mishap?: string;
}

export const replayCommand = (seed: number, { parity, mishap, snapshots, landing, encrypted }: Focus): string =>
  `npm run simulate -- --seed ${seed} --seeds 1${' --parity'.repeat(parity ?? 0)}${snapshots ? ' --snapshots' : ''}${landing ? ' --landing' : ''}${encrypted ? ' --encrypted' : ''}${mishap ? ` --mishap '${mishap}'` : ''}`;
