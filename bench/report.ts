// Results as Markdown tables, which read well on a terminal too.
import { summarize, type Results, type Table } from './results.js';

export const formatNumber = (value: number): string =>
  value.toLocaleString(
    'en-US',
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 },
  );

export function markdownTable(header: readonly string[], rows: readonly (readonly string[])[]): string {
  const widths = header.map((title, column) => Math.max(3, title.length, ...rows.map((row) => row[column].length)));
  const line = (cells: readonly string[]) => `| ${cells.map((cell, at) => cell.padEnd(widths[at])).join(' | ')} |`;
  return [header, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}

export const captionOf = ({ unit, better }: Table): string =>
  better === 'neither' ? unit : `${unit}, ${better} is better`;

function describe(table: Table): string {
  const rows = table.rows.map(({ filesystem, median, least, most, runs, ratio }) => [
    filesystem,
    formatNumber(median),
    `${formatNumber(least)} to ${formatNumber(most)}`,
    String(runs),
    ratio === undefined ? '' : `${ratio.toFixed(2)} ×`,
  ]);
  const header = ['filesystem', 'median', 'range', 'runs', 'dozefs is better by'];
  return `${table.workload}: ${table.metric} (${captionOf(table)})\n\n${markdownTable(header, rows)}`;
}

export function reportOf({ command, machine, devices, samples, skipped, failures }: Results): string {
  return [
    `${command}\n${machine}; ${devices}`,
    ...summarize(samples).map(describe),
    ...skipped.map((why) => `Skipped ${why}`),
    ...failures.map(
      ({ workload, filesystem, run, error }) => `FAILED ${workload}, ${filesystem}, run ${run}: ${error}`,
    ),
  ].join('\n\n');
}
