import { describeLine, type Run } from './run.ts';
import { isEmpty, remarksOf, type Section, type Table, tableOf } from './sections.ts';
import { escaped } from './svg.ts';

/** The page needs no script and no other file, so it is allowed none. */
const POLICY = "default-src 'none'; style-src 'unsafe-inline'";
const STYLE = `
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1100px; margin: 0 auto; padding: 1em }
h2 { margin: 1.6em 0 0.4em; font-size: 1.2em }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 3px 14px 3px 4px; border-bottom: 1px solid #e4e4e4; white-space: pre-wrap }
th { border-bottom: 2px solid #999 }
pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f4f4f4; padding: 0.6em; font-size: 13px }
.remarks { background: #fff6dd; padding: 0.6em 0.6em 0.6em 2em; overflow-wrap: anywhere }
svg { max-width: 100%; height: auto; vertical-align: top; margin: 0 8px 8px 0 }
`;

const tag = (name: string, words: string): string => `<${name}>${escaped(words)}</${name}>`;

/** One page with all of a run. Only plots go in as markup; everything else is escaped here. */
export function htmlReport(title: string, run: Run, sections: readonly Section[]): string {
  const remarks = remarksOf(run);
  return [
    '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
    `<meta http-equiv="Content-Security-Policy" content="${POLICY}">`,
    '<meta name="viewport" content="width=device-width, initial-scale=1">',
    tag('title', `${title}, ${run.machine.date}`),
    `<style>${STYLE}</style>\n</head>\n<body>`,
    tag('h1', title),
    tag('pre', run.commandLine),
    ...(remarks.length > 0 ? ['<ul class="remarks">', ...remarks.map((remark) => tag('li', remark)), '</ul>'] : []),
    ...(run.failures.length > 0 ? [tag('h2', 'Failures'), ...run.failures.map((failure) => tag('pre', failure))] : []),
    ...[...settingOf(run), ...sections].filter((section) => !isEmpty(section)).flatMap(sectionHtml),
    '</body>\n</html>\n',
  ].join('\n');
}

function settingOf({ machine, programs, baseline, line }: Run): Section[] {
  const host = tableOf(
    [machine],
    [
      ['Date', ({ date }) => `${date.slice(0, 16).replace('T', ' ')} UTC`],
      ['Processor', ({ cpu, cores }) => `${cpu}, ${cores} cores`],
      ['Memory', ({ memoryGiB }) => `${memoryGiB} GiB`],
      ['System', ({ system }) => system],
      [
        'Measured by',
        ({ ramson, node, hasKernel }) => `${ramson} on Node ${node}${hasKernel ? '' : ', without its C kernel'}`,
      ],
      ['Links', () => (line ? describeLine(line) : 'loopback')],
    ],
  );
  const entrants = tableOf(programs, [
    ['Program', ({ label }) => label],
    ['Role', ({ name }) => (name === baseline ? 'baseline' : undefined)],
    ['Version', ({ version }) => version],
    ['Command', ({ command }) => command],
    ['Its own torrc lines', ({ torrc }) => torrc.join('\n')],
  ]);
  return [
    { title: 'Machine', table: host },
    { title: 'Programs', table: entrants },
  ];
}

function sectionHtml({ title, note, table, plots = [] }: Section): string[] {
  return [tag('h2', title), ...(note ? [tag('p', note)] : []), ...(table ? [tableHtml(table)] : []), ...plots];
}

function tableHtml({ header, rows }: Table): string {
  const row = (name: string, cells: readonly string[]): string =>
    `<tr>${cells.map((cell) => tag(name, cell)).join('')}</tr>`;
  return [
    '<div class="table"><table>',
    row('th', header),
    ...rows.map((cells) => row('td', cells)),
    '</table></div>',
  ].join('\n');
}
