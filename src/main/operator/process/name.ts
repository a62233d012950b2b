import { writeFileSync } from 'node:fs';
import { basename } from 'node:path';

/** Gives the process the name that it was started by, so that `pgrep -x tor` and `pidof tor` find a link of that name. */
export function takeName(): void {
  const [, script = 'ramson', ...args] = process.argv;
  // A launcher passes its own name on with `exec -a`.
  const command = /^node/.test(basename(process.argv0)) ? script : process.argv0;
  process.title = [command, ...args].join(' ');
  try {
    // Node has also put the start of that title here.
    writeFileSync('/proc/self/comm', basename(command, '.js'));
  } catch {
    // Only Linux has this file.
  }
}
