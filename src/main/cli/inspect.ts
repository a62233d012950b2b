import { createReadStream } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { Command } from 'commander';
import { messageOf, OperatorError } from '../../shared/errors.ts';
import { inspectDocuments } from '../../shared/inspect/inspect.ts';
import type { DocumentReport, RelayStatusFields } from '../../shared/inspect/report.ts';
import { decompress } from '../directory/http/compression.ts';

const MAX_FILE_BYTES = 256 * 1024 * 1024;
const GZIP_HEADER = 0x1f8b;
const LABEL_WIDTH = 26;

interface InspectFlags {
  readonly json?: boolean;
  readonly trust?: readonly string[];
  readonly onion?: string;
  readonly strict?: boolean;
}

export function runInspect(args: string[]): Promise<number> {
  const command = new Command('ramson inspect')
    .description(
      'Parse and verify the directory documents in FILE: descriptors, extra-info, microdescriptors, consensuses, ' +
        'diffs, votes, key certificates and onion descriptors. Exits with 1 if any is invalid. Uses no network.',
    )
    .argument('<FILE>', 'plain, gzip or zlib; - for standard input')
    .option(
      '--trust <FILE>',
      'key certificates to check a consensus with, or descriptors to check extra-info with (repeatable)',
      (path, earlier: string[] = []) => [...earlier, path],
    )
    .option('--onion <ADDRESS>', "decrypt this onion service's descriptors")
    .option('--strict', 'exit with 1 also if a signature could not be checked')
    .option('--json', 'print every field of every document as JSON')
    .parse(args, { from: 'user' });
  return inspect(command.processedArgs[0], command.opts());
}

async function inspect(path: string, flags: InspectFlags): Promise<number> {
  const trusted = await Promise.all((flags.trust ?? []).map(read));
  const reports = inspectDocuments(await read(path), { trusted, onionAddress: flags.onion });
  if (reports.length === 0) throw new OperatorError(`${path === '-' ? 'Standard input' : path} holds no document.`);
  const text = flags.json ? JSON.stringify(reports, undefined, 2) : formatReports(reports);
  // A document's text must not reach the terminal as control codes. In JSON the escape means the same.
  const spellOut = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  console.log(text.replace(/(?!\n)[\p{Cc}\p{Bidi_Control}]/gu, spellOut));
  const failed = reports.some(({ verdict }) => verdict === 'invalid' || (flags.strict && verdict === 'unverified'));
  return failed ? 1 : 0;
}

async function read(path: string): Promise<Buffer> {
  try {
    const chunks: Buffer[] = [];
    let length = 0;
    for await (const chunk of path === '-' ? process.stdin : createReadStream(path)) {
      length += chunk.length;
      if (length > MAX_FILE_BYTES) throw new Error(`it is over ${MAX_FILE_BYTES} bytes long`);
      chunks.push(chunk);
    }
    const bytes = Buffer.concat(chunks);
    const header = length < 2 ? 0 : bytes.readUInt16BE();
    if (header === GZIP_HEADER) return gunzipSync(bytes, { maxOutputLength: MAX_FILE_BYTES });
    // Node's own inflate would stop, without a word, after the first of several joined streams.
    return isZlibHeader(header) ? await decompress(bytes, 'deflate', MAX_FILE_BYTES, Number.POSITIVE_INFINITY) : bytes;
  } catch (error) {
    throw new OperatorError(`Cannot read ${path}: ${messageOf(error)}`);
  }
}

/** RFC 1950: deflate with no dictionary. Caches use small windows to save memory, so the first byte varies. */
function isZlibHeader(header: number): boolean {
  return (header & 0x8f20) === 0x0800 && header % 31 === 0;
}

function formatReports(reports: readonly DocumentReport[]): string {
  const counts = new Map<string, number>();
  for (const { verdict } of reports) counts.set(verdict, (counts.get(verdict) ?? 0) + 1);
  const tally = Array.from(counts, ([verdict, count]) => `${count} ${verdict}`).join(', ');
  return [...reports.map(formatReport), ...(reports.length > 1 ? [`${reports.length} documents: ${tally}`] : [])].join(
    '\n\n',
  );
}

function formatReport(report: DocumentReport): string {
  const title = `${report.kind} at line ${report.line}`;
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
