// What a run is narrowed to. It changes what a seed draws, so a replay needs it too.

export interface Focus {
  /** Only pools that begin with parity are drawn. */
  readonly parity?: boolean;
  /** Every crash is struck by a mishap that has this word in its name, if one can apply. */
  readonly mishap?: string;
}

export const replayCommand = (seed: number, { parity, mishap }: Focus): string =>
  `npm run simulate -- --seed ${seed} --seeds 1${parity ? ' --parity' : ''}${mishap ? ` --mishap '${mishap}'` : ''}`;
