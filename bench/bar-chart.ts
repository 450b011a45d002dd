// One table of results as bars, best first, with the range of the runs.
import { captionOf, formatNumber } from './report.js';
import type { Table } from './results.js';
import { colours, element, line, picture, text } from './svg.js';

const width = 720;
const barsLeft = 210;
const barsWidth = 440;
const top = 60;
const rowHeight = 26;
const peerColour = '#9aa4af';

export const chartNameOf = ({ workload, metric }: Table): string =>
  `${`${workload} ${metric}`.toLowerCase().replaceAll(',', '').replace(/\W+/g, '-')}.svg`;

export function barChart(table: Table): string {
  const rows = table.rows.toSorted((a, b) => (table.better === 'lower' ? a.median - b.median : b.median - a.median));
  const scale = barsWidth / (Math.max(...rows.map(({ most }) => most)) || 1);
  const bars = rows.flatMap(({ filesystem, median, least, most }, nth) => {
    const y = top + (nth + 0.5) * rowHeight;
    const fill = filesystem.startsWith('dozefs') ? colours.series[0] : peerColour;
    return [
      text(barsLeft - 8, y + 4, filesystem, { 'text-anchor': 'end' }),
      element('rect', { x: barsLeft, y: y - 9, width: median * scale, height: 18, fill }),
      line(barsLeft + least * scale, y, barsLeft + most * scale, y, colours.ink),
      text(barsLeft + most * scale + 6, y + 4, formatNumber(median)),
    ];
  });
  const caption = text(16, 45, `${captionOf(table)}; a bar is the median, a line the range of the runs`);
  return picture(width, top + rows.length * rowHeight + 12, `${table.workload}: ${table.metric}`, [caption, ...bars]);
}
