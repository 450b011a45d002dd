// Apart from the rest of the text, since measuring widths takes long to load.
import widthOf from 'string-width';

/** Lines up rows of cells. The columns in `numeric` go to the right. */
export function table(rows: readonly string[][], numeric: readonly number[] = []): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => widthOf(row[column]))));
  const pad = (cell: string, column: number): string => {
    const space = ' '.repeat(widths[column] - widthOf(cell));
    return numeric.includes(column) ? space + cell : cell + space;
  };
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}
