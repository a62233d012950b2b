// What the packaging scripts share: running programs, and failing with a sentence.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export const inProject = (path) => join(ROOT, path);

/** Something that the person who ran the script can put right. */
export class Failure extends Error {}

/** Returns what the program printed. */
export function run(command, args, options = {}) {
  const { error, status, signal, stdout, stderr } = spawnSync(command, args, { encoding: 'utf8', ...options });
  if (error?.code === 'ENOENT') throw new Failure(`${command} is needed, and is not installed.`);
  if (error) throw new Failure(`${command} could not be run: ${error.message}.`);
  if (status !== 0) throw new Failure(`${stderr ?? ''}${command} ended with ${signal ?? `status ${status}`}.`);
  return stdout;
}

export async function asScript(main) {
  try {
    await main();
  } catch (error) {
    if (!(error instanceof Failure || error.code?.startsWith?.('ERR_PARSE_ARGS'))) throw error;
    console.error(error.message);
    process.exitCode = 1;
  }
}
