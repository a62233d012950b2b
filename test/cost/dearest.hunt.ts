import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, test } from 'vitest';
import { OperatorError, PeerError } from '../../src/shared/errors.ts';
import { seededRandom } from '../support/seeded.ts';
import { PARSERS } from './parsers.ts';
import { findDearest } from './search.ts';

// Run by `npm run fuzz`. It fails only if a parser throws what it should not: the times are a report, and no test.

const FOLDER = fileURLToPath(new URL('../../results/cost', import.meta.url));
const { FUZZ_SEED = 1, FUZZ_SECONDS = 30, FUZZ_PARSERS = '' } = process.env;
/** Dearer for each byte than a handshake is, and long enough for a circuit to notice. */
const STANDS_OUT = { nsPerByte: 500, ms: 5 };

const chosen = Object.entries(PARSERS).filter(([name]) => new RegExp(FUZZ_PARSERS, 'i').test(name));
/** There is more to try in a long input. */
const weightOf = ({ maxBytes }) => Math.sqrt(maxBytes);
const totalWeight = chosen.reduce((sum, [, parser]) => sum + weightOf(parser), 0);
const rows = [];

function cpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

function keep(name, bytes) {
  mkdirSync(FOLDER, { recursive: true });
  const path = join(FOLDER, name.toLowerCase().replace(/'/g, '').replace(/\W+/g, '-'));
  writeFileSync(path, bytes);
  return path;
}

test.each(chosen)('%s', async (name, parser) => {
  const costOf = async (bytes) => {
    const startMs = cpuMs();
    try {
      await parser.read(bytes);
    } catch (error) {
      const isRefusal = error instanceof PeerError || error instanceof OperatorError;
      if (!isRefusal) throw new Error(`It threw on ${keep(`${name} thrown`, bytes)}`, { cause: error });
    }
    return cpuMs() - startMs;
  };
  const endMs = cpuMs() + (1000 * Number(FUZZ_SECONDS) * weightOf(parser)) / totalWeight;
  const found = await findDearest(parser, {
    costOf,
    goesOn: () => cpuMs() < endMs,
    random: seededRandom(Number(FUZZ_SEED)),
  });
  keep(`${name} per byte`, found.perByte.bytes);
  keep(`${name} in all`, found.inAll.bytes);
  rows.push({ name, ...found });
});

afterAll(() => {
  const ns = ({ perByte }) => Math.round(perByte * 1e6);
  const standsOut = (input) => ns(input) >= STANDS_OUT.nsPerByte && input.cost >= STANDS_OUT.ms;
  const line = (name, ...cells) => name.padEnd(38) + cells.map((cell) => String(cell).padStart(12)).join('');
  const lines = rows
    .sort((a, b) => b.perByte.perByte - a.perByte.perByte)
    .map(({ name, usual, perByte, inAll }) => {
      const mark = standsOut(perByte) || standsOut(inAll) ? '* ' : '  ';
      return line(mark + name, ns(usual), ns(perByte), perByte.bytes.length, inAll.cost.toFixed(2), inAll.bytes.length);
    });
  const report = [
    line('  CPU for', 'a sample', 'dearest', 'per byte', 'dearest', 'in all'),
    line('', 'ns a byte', 'ns a byte', 'bytes', 'ms', 'bytes'),
    ...lines,
    `* ${STANDS_OUT.ms} ms or more, at ${STANDS_OUT.nsPerByte} ns or more for each byte. The inputs are in results/cost.`,
  ];
  process.stdout.write(`\n${report.join('\n')}\n`);
});
