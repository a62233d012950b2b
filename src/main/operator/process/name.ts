import { writeFileSync } from 'node:fs';
import { basename } from 'node:path';

/** Gives the process the name that it was started by, so that `pgrep -x tor` and `pidof tor` find a link of that name. */
export function takeName(): void {
  const [, command = 'ramson', ...args] = process.argv;
  process.title = [command, ...args].join(' ');
  try {
    // Node has also put the start of that title here.
    writeFileSync('/proc/self/comm', basename(command, '.js'));
  } catch {
    // Only Linux has this file.
  }
}
