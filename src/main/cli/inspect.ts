import { statSync } from 'node:fs';
import { Command } from 'commander';
import { messageOf, OperatorError } from '../../shared/errors.ts';
import { Inspector } from '../../shared/inspect/inspect.ts';
import type { DocumentReport } from '../../shared/inspect/report.ts';
import { nameOf, printable, ReportPrinter } from './inspect-output.ts';
import { type Unpacked, unpackFile } from './unpack/unpack.ts';

const FAILED = 1;
const UNSUPPORTED = 2;

interface InspectFlags {
  readonly json?: boolean;
  readonly trust?: readonly string[];
  readonly onion?: string;
  readonly strict?: boolean;
}

export function runInspect(args: string[]): Promise<number> {
  const command = new Command('ramson inspect')
    .description(
      'Parse and verify the directory documents in each FILE: descriptors, extra-info, microdescriptors, consensuses, ' +
        'diffs, votes, key certificates and onion descriptors. Uses no network. Exits with 1 if any is invalid, ' +
        'or else with 2 if any is unsupported.',
    )
    .argument('<FILE...>', 'plain or a tar archive, and perhaps compressed; - for standard input')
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

async function inspect(files: readonly string[], flags: InspectFlags): Promise<number> {
  const inspector = new Inspector(flags.onion);
  for (const file of flags.trust ?? []) {
    for await (const { member, bytes } of read(file)) inspector.trust(bytes, printable(nameOf({ file, member })));
  }
  const printer = new ReportPrinter(flags.json ?? false, files.length > 1);
  let hasSearched = false;
  let hasFailed = false;
  const complain = (error: unknown): void => {
    if (!(error instanceof OperatorError)) throw error;
    process.stderr.write(`ramson: ${printable(error.message)}\n`);
    hasFailed = true;
  };
  for (const file of files) {
    try {
      let found = 0;
      for await (const unpacked of read(file)) {
        const place = { file, member: unpacked.member };
        let reports = inspectOne(inspector, unpacked, nameOf(place), complain);
        if (!hasSearched && (files.length > 1 || place.member) && reports.some(lacksDescriptor)) {
          hasSearched = true;
          await learnDescriptors(inspector, files);
          reports = inspector.inspect(unpacked.bytes);
        }
        found += reports.length;
        if (!(await printer.print(reports, place))) return FAILED;
      }
      if (found === 0) throw new OperatorError(`${file === '-' ? 'Standard input' : file} holds no document.`);
    } catch (error) {
      complain(error);
    }
  }
  await printer.finish();
  const { counts } = printer;
  if (hasFailed || counts.has('invalid') || (flags.strict && counts.has('unverified'))) return FAILED;
  return counts.has('unsupported') ? UNSUPPORTED : 0;
}

function inspectOne(
  inspector: Inspector,
  { bytes, lacking }: Unpacked,
  name: string,
  complain: (error: unknown) => void,
): DocumentReport[] {
  try {
    const reports = inspector.inspect(bytes);
    return lacking
      ? reports.map((report) => ({ ...report, reason: `${report.reason}, or install ${lacking}` }))
      : reports;
  } catch (error) {
    complain(error instanceof OperatorError ? new OperatorError(`Cannot read ${name}: ${error.message}`) : error);
    return [];
  }
}

const lacksDescriptor = ({ kind, verdict }: DocumentReport): boolean =>
  kind === 'extra-info' && verdict === 'unverified';

/** An extra-info document may come before its descriptor, so the files are read once more. A pipe cannot be. */
async function learnDescriptors(inspector: Inspector, files: readonly string[]): Promise<void> {
  for (const file of files) {
    try {
      if (file === '-' || !statSync(file).isFile()) continue;
      for await (const { bytes } of read(file)) inspector.learnDescriptors(bytes);
    } catch {
      // The fault is reported when that file has its turn.
    }
  }
}

async function* read(file: string): AsyncGenerator<Unpacked> {
  try {
    yield* unpackFile(file);
  } catch (error) {
    throw new OperatorError(`Cannot read ${file}: ${messageOf(error)}`);
  }
}
