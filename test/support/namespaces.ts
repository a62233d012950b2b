import { execFile, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { describeUnlessMissing, describeWithTools } from './tools.ts';

const CONFINED = ['--map-root-user', '--net', '--mount'];

/** A suite that needs network and mount namespaces of its own, and these programs. */
export function describeInNamespaces(tools, name, suite) {
  return describeWithTools(['unshare', 'ip', ...tools], name, () => {
    const isPermitted = spawnSync('unshare', [...CONFINED, 'ip', 'link', 'set', 'lo', 'up']).status === 0;
    describeUnlessMissing(!isPermitted && 'network and mount namespaces', 'in namespaces', suite);
  });
}

/** Runs a script in new namespaces, and returns the JSON that it prints. */
export async function runConfined(script, ...args) {
  const { stdout } = await promisify(execFile)('unshare', [
    ...CONFINED,
    process.execPath,
    fileURLToPath(script),
    ...args,
  ]);
  return JSON.parse(stdout);
}
