import { OperatorError } from '../../../shared/errors.ts';

/** A problem stops the relay from starting, or soon will. A warning is probably not what the operator meant. */
type Level = 'ok' | 'note' | 'warning' | 'problem';

export interface Finding {
  readonly level: Level;
  readonly message: string;
}

export function finding(level: Level, message: string): Finding {
  return { level, message };
}

/** What would stop start-up becomes a problem, in the same words. */
export function orProblem(examine: () => Finding[]): Finding[] {
  try {
    return examine();
  } catch (error) {
    return asProblem(error);
  }
}

export function asProblem(error: unknown): Finding[] {
  if (!(error instanceof OperatorError)) throw error;
  return [finding('problem', error.message)];
}

/** With the units of a torrc, in which a KB is 1024 bytes. */
export function formatBytes(bytes: number): string {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log2(bytes) / 10)));
  return `${Number((bytes / 1024 ** power).toPrecision(4))} ${['bytes', 'KB', 'MB', 'GB', 'TB'][power]}`;
}
