import { accessSync, constants, readFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { fileURLToPath } from 'node:url';
import { codeOf, messageOf, OperatorError } from '../../../shared/errors.ts';

const HINTS: Readonly<Record<string, string>> = {
  ERR_UNKNOWN_CREDENTIAL: 'there is no such user',
  EPERM: 'only root can change user; start as root, or remove the User line',
};

/** Runs `action` with that user's rights to files, and then takes ours back. It is no error to be that user already. */
export function asUser<T>(name: string, action: () => T): T {
  const before = process.geteuid?.();
  if (before === undefined) throw new OperatorError('User needs a Unix system.');
  explainingFailure(name, () => process.seteuid?.(name));
  try {
    return action();
  } finally {
    process.seteuid?.(before);
  }
}

/** Becomes that user for good, with its groups. */
export function becomeUser(name: string): void {
  // Node can look up only the effective user.
  const { uid, gid } = asUser(name, () => userInfo());
  if (uid === process.getuid?.()) return;
  explainingFailure(name, () => {
    // Node has it wherever it has setuid, but its types leave it out.
    (process as unknown as { initgroups(user: string, group: number): void }).initgroups(name, gid);
    process.setgid?.(gid);
    process.setuid?.(uid);
  });
  checkOwnFilesAreReadable(name);
}

function explainingFailure(name: string, action: () => void): void {
  try {
    action();
  } catch (error) {
    throw new OperatorError(`Cannot run as User ${name}: ${HINTS[codeOf(error) ?? ''] ?? messageOf(error)}.`);
  }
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
