// Linux's Documentation/userspace-api/landlock.rst.
import { closeSync, fstatSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { codeOf } from '../../../shared/errors.ts';
import type { SandboxCalls } from '../../../shared/native/sandbox.ts';

/** The rights that are ever granted. Those left out are to run a file, and to make a link, a pipe or a device. */
export const RIGHT = {
  writeFile: 1 << 1,
  readFile: 1 << 2,
  readFolder: 1 << 3,
  removeFolder: 1 << 4,
  removeFile: 1 << 5,
  makeFolder: 1 << 7,
  makeFile: 1 << 8,
  makeSocket: 1 << 9,
  move: 1 << 13,
  truncate: 1 << 14,
} as const;

const FILE_RIGHTS = RIGHT.writeFile | RIGHT.readFile | RIGHT.truncate;
const O_PATH = 0o10000000;

/** Version 1 knows 13 rights. Version 2 adds `move`, and 3 `truncate`. */
const knownRights = (version: number): number => (1 << (12 + Math.min(version, 3))) - 1;

/** Confines every thread to these paths, for good. Returns how many threads it could not reach. */
export function confineFiles(calls: SandboxCalls, rules: readonly { path: string; rights: number }[]): number {
  const known = knownRights(calls.landlockVersion());
  const ruleset = calls.createRuleset(known);
  try {
    for (const { path, rights } of rules) addRule(calls, ruleset, path, rights & known);
    return restrictEveryThread(calls, ruleset);
  } finally {
    closeSync(ruleset);
  }
}

function addRule(calls: SandboxCalls, ruleset: number, path: string, rights: number): void {
  let fd: number;
  try {
    fd = openSync(path, O_PATH);
  } catch {
    // Whatever needs the path will say that it is missing.
    return;
  }
  const fitting = fstatSync(fd).isDirectory() ? rights : rights & FILE_RIGHTS;
  if (fitting) calls.addRule(ruleset, fd, fitting);
  // Once Linux has dropped an entry of /proc from its cache, it makes a new one, to which the rule would not apply.
  if (!path.startsWith('/proc/')) closeSync(fd);
}

/** A thread may start another before its own turn comes, so the list is read until it holds no new one. */
function restrictEveryThread(calls: SandboxCalls, ruleset: number): number {
  const asked = new Set<string>();
  let missed = 0;
  for (;;) {
    const fresh = readdirSync('/proc/self/task').filter((id) => !asked.has(id));
    if (fresh.length === 0) return missed;
    for (const id of fresh) asked.add(id);
    missed += calls.restrictThreads(ruleset, Int32Array.from(fresh.flatMap(ownIdOf)));
  }
}

/** /proc may be that of an outer PID namespace, whose ids mean nothing here. A thread that has ended has none. */
function ownIdOf(listedId: string): number[] {
  try {
    const status = readFileSync(`/proc/self/task/${listedId}/status`, 'latin1');
    return [Number(/^NSpid:.*\b(\d+)$/m.exec(status)?.[1] ?? listedId)];
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ESRCH') return [];
    throw error;
  }
}
