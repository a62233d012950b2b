import { notesOn, OPTION_SECTIONS, VALUE_FORMS, valueName } from '../../src/shared/options/reference.ts';

const LONGEST_DEFAULT_IN_COLUMN = 24;

/** The tables of docs/configuration.md. */
export function optionTables() {
  const forms = Object.entries(VALUE_FORMS).map(([name, form]) => `| ${name} | ${form} |`);
  const sections = OPTION_SECTIONS.flatMap(([title, rows, preface]) => [
    `### ${title}`,
    preface,
    table(rows),
    ...unimplemented(rows),
  ]);
  return [['| Value | Form |', '|---|---|', ...forms].join('\n'), ...sections].filter(Boolean).join('\n\n');
}

function table(rows) {
  const lines = Object.entries(rows)
    .filter(([, { status }]) => status.is === 'implemented')
    .map(([name, row]) => `| \`${name}\` | ${valueName(row)} | ${describe(row).join(' | ')} |`);
  return lines.length > 0 && ['| Option | Value | Default | Meaning |', '|---|---|---|---|', ...lines].join('\n');
}

function describe(row) {
  const { initial, about } = row;
  const isLong = initial.length > LONGEST_DEFAULT_IN_COLUMN;
  const sentences = [about, isLong && `By default \`${initial}\`.`, ...notesOn(row)];
  return [initial && !isLong ? `\`${initial}\`` : '', sentences.filter(Boolean).join(' ')];
}

function unimplemented(rows) {
  const groups = new Map();
  for (const [name, { status, about }] of Object.entries(rows)) {
    if (status.is === 'implemented') continue;
    const heading = `**${status.is === 'ignored' ? 'Ignored' : 'Refused'}**: ${status.reason}.`;
    groups.set(heading, [...(groups.get(heading) ?? []), `- \`${name}\`: ${about}`]);
  }
  return [...groups].map(([heading, lines]) => `${heading}\n\n${lines.join('\n')}`);
}
