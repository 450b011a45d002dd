// What a run saves as JSON, and the medians and ratios drawn from it.

export interface Figure {
  readonly metric: string;
  readonly value: number;
  readonly unit: string;
  /** `neither` marks a figure that describes and does not rank. */
  readonly better: 'higher' | 'lower' | 'neither';
  /** Names its row, where a workload brings its own baselines. */
  readonly filesystem?: string;
}

export interface Cell {
  readonly workload: string;
  readonly filesystem: string;
  readonly run: number;
}

export type Sample = Cell & Figure;

export interface Results {
  readonly kind: 'comparison';
  readonly command: string;
  readonly date: string;
  readonly machine: string;
  readonly devices: string;
  readonly samples: Sample[];
  readonly failures: (Cell & { readonly error: string })[];
  readonly skipped: string[];
}

export interface Row {
  readonly filesystem: string;
  readonly median: number;
  readonly least: number;
  readonly most: number;
  readonly runs: number;
  /** How many times better dozefs is than this filesystem; below 1 is a loss. */
  readonly ratio: number | undefined;
}

export interface Table extends Omit<Figure, 'value'> {
  readonly workload: string;
  readonly rows: Row[];
}

const figure =
  (better: Figure['better']) =>
  (metric: string, value: number, unit: string): Figure => {
    if (!Number.isFinite(value)) throw new Error(`"${metric}" was not measured`);
    return { metric, value, unit, better };
  };

export const rate = figure('higher');
export const cost = figure('lower');
export const fact = figure('neither');

export const ofRow = (filesystem: string, figures: readonly Figure[]): Figure[] =>
  figures.map((it) => ({ ...it, filesystem }));

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The smallest value that `share` of the values do not exceed. */
export function percentile(values: ArrayLike<number>, share: number): number {
  return Float64Array.from(values).sort()[Math.max(0, Math.ceil(share * values.length) - 1)] ?? NaN;
}

function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}

export function summarize(samples: readonly Sample[]): Table[] {
  return groupBy(samples, ({ workload, metric }) => `${workload} ${metric}`).map((group) => {
    const { workload, metric, unit, better } = group[0];
    const rows = groupBy(group, ({ filesystem }) => filesystem).map((runs) => {
      const values = runs.map(({ value }) => value);
      const [least, most] = [Math.min(...values), Math.max(...values)];
      return { filesystem: runs[0].filesystem, median: median(values), least, most, runs: values.length };
    });
    const ours = rows.find(({ filesystem }) => filesystem === 'dozefs');
    const ratioTo = (row: (typeof rows)[number]): number | undefined => {
      if (!ours || row === ours || better === 'neither' || ours.median === 0 || row.median === 0) return undefined;
      return better === 'higher' ? ours.median / row.median : row.median / ours.median;
    };
    return { workload, metric, unit, better, rows: rows.map((row) => ({ ...row, ratio: ratioTo(row) })) };
  });
}
