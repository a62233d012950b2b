import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf, OperatorError } from '../../shared/errors.ts';

/** Parses each file whose name ends in `suffix`. One that cannot be used gives an error, which names it, instead. */
export function readKeyFolder<T>(folder: string, suffix: string, parse: (text: string) => T) {
  const keys = new Map<string, T>();
  const faults: string[] = [];
  for (const name of list(folder).filter((entry) => entry.endsWith(suffix))) {
    const path = join(folder, name);
    try {
      keys.set(path, parse(readFileSync(path, 'utf8')));
    } catch (error) {
      faults.push(`Cannot use ${path}: ${messageOf(error)}.`);
    }
  }
  return { keys, faults };
}

function list(folder: string): string[] {
  try {
    return readdirSync(folder).sort();
  } catch (error) {
    throw new OperatorError(`Cannot read the directory ${folder}: ${messageOf(error)}`);
  }
}
