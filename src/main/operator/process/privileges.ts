import { accessSync, constants, readFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { fileURLToPath } from 'node:url';
import { codeOf, messageOf, OperatorError } from '../../../shared/errors.ts';

/** Becomes that user for good, with its groups. It is no error to be that user already. */
export function becomeUser(name: string): void {
  const { getuid, seteuid, setgid, setuid } = process;
  const { initgroups } = process as { initgroups?: (user: string, group: number) => void };
  if (!getuid || !seteuid || !setgid || !setuid || !initgroups) throw new OperatorError('User needs a Unix system.');
  const before = getuid();
  try {
    // Node can look up only the effective user.
    seteuid(name);
    const { uid, gid } = userInfo();
    seteuid(before);
    if (uid === before) return;
    initgroups(name, gid);
    setgid(gid);
    setuid(uid);
  } catch (error) {
    const hints: Record<string, string> = {
      ERR_UNKNOWN_CREDENTIAL: 'there is no such user',
      EPERM: 'only root can change user; start as root, or remove the User line',
    };
    throw new OperatorError(`Cannot run as User ${name}: ${hints[codeOf(error) ?? ''] ?? messageOf(error)}.`);
  }
  checkOwnFilesAreReadable(name);
}

/** Worker threads load their code later, as the new user. */
function checkOwnFilesAreReadable(user: string): void {
  const path = fileURLToPath(import.meta.url);
  try {
    accessSync(path, constants.R_OK);
  } catch {
    throw new OperatorError(`User ${user} cannot read Ramson's own files, such as ${path}. Install it with npm -g.`);
  }
}

/** The most files that we may have open, where the system tells. Node has raised it to the hard limit by now. */
export function descriptorLimit(): number | undefined {
  try {
    const digits = /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1];
    return digits === undefined ? undefined : Number(digits);
  } catch {
    return undefined;
  }
}
