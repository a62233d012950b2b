import { constants } from 'node:os';
import { InvalidArgumentError } from 'commander';
import { OperatorError } from '../../shared/errors.ts';
import { ResultFiles } from '../lab/report/files.ts';

// What the commands that run a lab have in common.

export function numberFrom(least: number, most: number): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (text.trim() === '' || !(value >= least && value <= most))
      throw new InvalidArgumentError(`It must be a number from ${least} to ${most}.`);
    return value;
  };
}

/** The items with these names, each once, in the order given. */
export function chooseByName<T extends { readonly name: string }>(all: readonly T[], names: readonly string[]): T[] {
  return [...new Set(names)].map((name) => {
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

export function openResults(folder: string, name: string, tell: (line: string) => void): ResultFiles {
  if (process.platform !== 'linux')
    throw new OperatorError('This command reads CPU time and memory from /proc, so it needs Linux.');
  return new ResultFiles(folder, name, tell);
}
