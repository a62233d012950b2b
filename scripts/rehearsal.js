// Runs the tests in test/rehearsal, in a new network namespace from which no route leads out.
//   npm run rehearsal -- [NAME...]
import { spawnSync } from 'node:child_process';

const asRoot = process.getuid?.() === 0 ? [] : ['--map-root-user'];
const vitest = ['npx', 'vitest', 'run', '--config', 'test/rehearsal/vitest.config.ts', ...process.argv.slice(2)];
const inside = ['sh', '-c', 'PATH="$PATH:/usr/sbin:/sbin"; ip link set lo up && exec "$@"', 'sh', ...vitest];
const { status, error } = spawnSync('unshare', ['--net', ...asRoot, ...inside], { stdio: 'inherit' });
if (error) console.error(`A rehearsal needs Linux, and its "unshare" program: ${error.message}`);
process.exit(status ?? 1);
