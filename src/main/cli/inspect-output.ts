import type { DocumentReport, RelayStatusFields } from '../../shared/inspect/report.ts';

const LABEL_WIDTH = 26;

export interface Place {
  readonly file: string;
  /** Its name in an archive. */
  readonly member: string | undefined;
}

/** Prints reports as they come, since those of an archive may not fit in memory. */
export class ReportPrinter {
  readonly counts = new Map<DocumentReport['verdict'], number>();
  readonly #isJson: boolean;
  readonly #namesFiles: boolean;
  #total = 0;

  constructor(isJson: boolean, namesFiles: boolean) {
    this.#isJson = isJson;
    this.#namesFiles = namesFiles;
  }

  /** False once nobody is reading. */
  print(reports: readonly DocumentReport[], place: Place): Promise<boolean> {
    const texts = reports.map((report) => {
      this.counts.set(report.verdict, (this.counts.get(report.verdict) ?? 0) + 1);
      const isFirst = this.#total++ === 0;
      if (this.#isJson)
        return (isFirst ? '[' : ',') + JSON.stringify([{ ...place, ...report }], undefined, 2).slice(1, -2);
      const name = this.#namesFiles || place.member ? nameOf(place) : undefined;
      return `${isFirst ? '' : '\n'}${formatReport(report, name)}\n`;
    });
    return write(texts.join(''));
  }

  async finish(): Promise<void> {
    const tally = Array.from(this.counts, ([verdict, count]) => `${count} ${verdict}`).join(', ');
    if (this.#isJson && this.#total > 0) await write('\n]\n');
    else if (this.#total > 1) await write(`\n${this.#total} documents: ${tally}\n`);
  }
}

export function nameOf({ file, member }: Place): string {
  const name = file === '-' ? 'standard input' : file;
  return (member === undefined ? name : `${member} in ${name}`).replaceAll('\n', '\\n');
}

/** A document's text must not reach the terminal as control codes. In JSON the escape means the same. */
export function printable(text: string): string {
  return text.replace(
    /(?!\n)[\p{Cc}\p{Bidi_Control}]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function write(text: string): Promise<boolean> {
  return new Promise((resolve) => process.stdout.write(printable(text), (error) => resolve(!error)));
}

function formatReport(report: DocumentReport, place: string | undefined): string {
  const kind = report.verdict === 'unsupported' ? 'document' : report.kind;
  const title = `${kind} at line ${report.line}${place ? ` of ${place}` : ''}`;
  if (report.verdict === 'unsupported') return `${title}: unsupported, ${report.reason}`;
  if (report.verdict === 'invalid') return `${title}: INVALID\n  line ${report.faultLine}: ${report.reason}`;
  const fields = 'relays' in report.fields ? { ...report.fields, ...countRelays(report.fields.relays) } : report.fields;
  const rows = Object.entries(fields).flatMap(([name, value]) =>
    formatValue(value).map((text, index) => `  ${(index === 0 ? name : '').padEnd(LABEL_WIDTH)}${text}`),
  );
  const hint = report.verdict === 'unverified' ? ' (see --trust)' : '';
  return [`${title}: ${report.verdict}, ${report.reason}${hint}`, ...rows].join('\n');
}

/** Thousands of entries would bury the rest; --json has them. */
function countRelays(relays: readonly RelayStatusFields[]) {
  const flags = new Map<string, number>();
  for (const flag of relays.flatMap((relay) => relay.flags).sort()) flags.set(flag, (flags.get(flag) ?? 0) + 1);
  return { relays: relays.length, relaysByFlag: Object.fromEntries(flags) };
}

function formatValue(value: unknown): string[] {
  if (value === undefined || value === '') return [];
  if (Array.isArray(value)) return value.map(String);
  if (typeof value !== 'object' || value === null) return [String(value)];
  return Object.entries(value).map(([name, entry]) => `${name} ${entry}`);
}
