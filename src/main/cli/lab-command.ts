import { mkdirSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { InvalidArgumentError } from 'commander';
import { messageOf, OperatorError } from '../../shared/errors.ts';

// What the commands that run a lab have in common.

export function numberFrom(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (!(value >= least && value <= most))
      throw new InvalidArgumentError(`It must be a number from ${least} to ${most}.`);
    return value;
  };
}

/** The items with these names, in the order given. */
export function chooseByName<T extends { readonly name: string }>(all: readonly T[], names: readonly string[]): T[] {
  return names.map((name) => {
    const item = all.find((one) => one.name === name);
    if (!item) throw new OperatorError(`"${name}" is not one of: ${all.map((one) => one.name).join(', ')}.`);
    return item;
  });
}

/** Returns a function that prints a line of progress, with the time since the start, apart from the results. */
export function startProgress(): (line: string) => void {
  const startMs = performance.now();
  // A lab ends its processes and removes its folder on 'exit', which a signal's default action would skip.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const)
    process.once(signal, () => process.exit(128 + constants.signals[signal]));
  return (line) => console.error(`[${((performance.now() - startMs) / 1000).toFixed(0).padStart(4)} s] ${line}`);
}

/** Makes the folder at once, so that a bad one shows before the work. Returns a function that writes a file in it. */
export function openResults(folder: string): (name: string, content: string) => void {
  if (process.platform !== 'linux')
    throw new OperatorError('This command reads CPU time and memory from /proc, so it needs Linux.');
  try {
    mkdirSync(folder, { recursive: true });
  } catch (error) {
    throw new OperatorError(`Cannot make the folder for the results: ${messageOf(error)}`);
  }
  return (name, content) => writeFileSync(join(folder, name), content);
}
