/** A Markdown table, with its columns lined up so that it also reads well in a terminal. */
export function formatTable(titles: readonly string[], cells: readonly (readonly string[])[]): string {
  const [header = [], ...rows] = [titles, ...cells].map((row) =>
    row.map((cell) => (cell ?? '').replaceAll('|', '\\|')),
  );
  const widths = header.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column]?.length ?? 0)));
  const line = (cells: readonly string[]): string =>
    `| ${widths.map((width, column) => (cells[column] ?? '').padEnd(width)).join(' | ')} |`;
  return [line(header), line(widths.map((width) => '-'.repeat(width))), ...rows.map(line)].join('\n');
}
