// Hunts for each parser's dearest input, and then runs every property test again and again, each time with a new seed.
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { fileURLToPath } from 'node:url';

const RUNS_PER_SEED = '5';
const HUNTS_SHARE_OF_TIME = 1 / 3;

const [minutesText = '1', ...filters] = process.argv.slice(2);
const minutes = Number(minutesText);
if (!(minutes > 0)) {
  console.error('Usage: npm run fuzz -- [MINUTES] [TEST FILE... | --cost [PARSER]]');
  process.exit(2);
}

const cwd = fileURLToPath(new URL('..', import.meta.url));
const vitest = [
  'vitest',
  'run',
  '--reporter=dot',
  '--testTimeout=3600000',
  ...(filters.length > 0 ? filters : ['.property.test']),
];
const endMs = Date.now() + minutes * 60_000;
const isCostAlone = filters[0] === '--cost';
if (isCostAlone || filters.length === 0) {
  const seed = randomInt(2 ** 31);
  const seconds = minutes * 60 * (isCostAlone ? 1 : HUNTS_SHARE_OF_TIME);
  console.log(`Hunting for cost with seed ${seed}, for ${Math.round(seconds)} s of CPU.`);
  const env = { ...process.env, FUZZ_SEED: String(seed), FUZZ_SECONDS: String(seconds), FUZZ_PARSERS: filters[1] };
  const hunt = ['vitest', 'run', '--reporter=dot', '--config', 'test/cost/vitest.config.ts'];
  const { status } = spawnSync('npx', hunt, { cwd, env, stdio: 'inherit' });
  if (status !== 0 || isCostAlone) process.exit(status ?? 1);
}

let seeds = 0;
do {
  const seed = randomInt(2 ** 31);
  const env = { ...process.env, FUZZ_SEED: String(seed), FUZZ_SCALE: RUNS_PER_SEED };
  const { status, stdout, stderr } = spawnSync('npx', vitest, { cwd, env, encoding: 'utf8', maxBuffer: 2 ** 28 });
  if (status !== 0) {
    console.error(
      `${stdout}${stderr}\nTo repeat it: FUZZ_SEED=${seed} FUZZ_SCALE=${RUNS_PER_SEED} npx ${vitest.join(' ')}`,
    );
    process.exit(1);
  }
  console.log(
    `Seed ${seed} passed (${++seeds} so far, ${Math.max(0, (endMs - Date.now()) / 60_000).toFixed(1)} minutes left).`,
  );
} while (Date.now() < endMs);
