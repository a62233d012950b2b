import { OperatorError } from '../../../shared/errors.ts';
import { settle } from '../../../shared/options/adjust.ts';
import { findKeyword } from '../../../shared/options/names.ts';
import { OPTION_ROWS, type Options, type Settings } from '../../../shared/options/options.ts';
import type { Attempt, Setting } from '../../../shared/options/setting.ts';
import { checkOptions } from './check.ts';
import { withAddresses } from './host-names.ts';
import { readSources, type Sources, warningsInto } from './load.ts';
import { type Remark, Review } from './review.ts';

interface Survey {
  /** Each would stop start-up. */
  readonly errors: readonly string[];
  readonly written: readonly Setting[];
  /** Those of the lines that could be read. */
  readonly options: Options;
}

const ignore = (): void => {};

/** Loads a configuration past its errors. It throws only if a whole file cannot be read. */
export async function surveySources(sources: Sources, remarks: Remark[]): Promise<Survey> {
  const errors: string[] = [];
  const attempt: Attempt = (step) => {
    try {
      return step();
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      errors.push(error.message);
      return undefined;
    }
  };
  const { given, written } = readSources(sources, remarks, attempt);
  const readable = withoutUnreadable(await withAddresses(given, attempt), attempt);
  const dropped = written.filter(({ name, where }) => errors.some((error) => isAbout(error, where, name)));
  const unreadable = errors.splice(0);
  const first = settle(readable, warningsInto(remarks));
  const review = new Review(first.options, first.settings, remarks, attempt);
  attempt(() => checkOptions(review));
  const sound = [...readable].map(
    ([name, lines]) => [name, lines.filter((line) => !review.badLines.has(line))] as const,
  );
  return {
    errors: [...unreadable, ...errors.filter((error) => !followsFrom(error, dropped))],
    written,
    options: settle(new Map(sound), ignore).options,
  };
}

function withoutUnreadable(given: Settings, attempt: Attempt): Settings {
  const kept = [...given].map(([name, lines]) => {
    const readable = lines.filter((line) => attempt(() => [rowOf(line)?.kind.read([line], ignore)]));
    return [name, attempt(() => [OPTION_ROWS[name].kind.read(readable, ignore)]) ? readable : []] as const;
  });
  return new Map(kept);
}

function rowOf({ name }: Setting) {
  const keyword = findKeyword(name);
  return typeof keyword === 'object' ? keyword.row : undefined;
}

function isAbout(error: string, where: string, name: string): boolean {
  return error.toLowerCase().startsWith(`${where}: ${name}: `.toLowerCase());
}

/** "It needs an ORPort" is no news if the ORPort line could not be read. */
function followsFrom(error: string, dropped: readonly Setting[]): boolean {
  const words = error.split(': ').at(-1)?.toLowerCase().split(/\W+/) ?? [];
  return dropped.some(({ name }) => words.includes(name.toLowerCase()));
}
