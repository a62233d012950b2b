import { quoteIfNeeded } from '../../../../shared/options/quoting.ts';
import { type Configuration, ConfigurationError, type OptionLine } from '../../torrc/configuration.ts';
import { OK, type Reply } from '../reply.ts';
import type { Commands } from '../session.ts';
import { type Command, decode, expectNoArguments, parsePairs, quote, refuse, words } from '../syntax.ts';

type Refusal = readonly [status: number, opening: string];

// stem finds the name of an unknown option by its distance from the start of these.
const UNKNOWN: Refusal = [552, 'Unrecognized option'];
const INVALID_FILE: Refusal = [552, 'Invalid config file: Failed to parse/validate config'];
const BAD_VALUE: Refusal = [513, 'Unacceptable option value'];
const OF_LATER_STAGES: Partial<Record<ConfigurationError['stage'], Refusal>> = {
  transition: [553, 'Transition not allowed'],
  apply: [553, 'Unable to set option'],
};

export function configurationCommands(configuration: Configuration): Commands {
  const set = ({ rest }: Command, whenEmpty: 'clear' | 'default'): Promise<Reply> => {
    const lines = parsePairs(rest).map(({ key, value }) => ({ name: key, value }));
    // tor keeps 552 for an option that it does not know: a value that it cannot parse gets 513.
    const areKnown = lines.every(({ name }) => configuration.get(name));
    return answer(configuration.set(lines, whenEmpty), (stage) =>
      stage === 'syntax' && !areKnown ? UNKNOWN : BAD_VALUE,
    );
  };
  return {
    SETCONF: (command) => set(command, 'clear'),
    RESETCONF: (command) => set(command, 'default'),
    async '+LOADCONF'(command) {
      expectNoArguments(command);
      return answer(configuration.load(decode(command.body ?? '')), () => INVALID_FILE);
    },
    GETCONF({ rest }) {
      const names = words(decode(rest));
      const unknown = names.filter((name) => !configuration.get(name));
      if (unknown.length > 0)
        return unknown.map((name) => ({ status: 552, text: `Unrecognized configuration key ${quote(name)}` }));
      const lines = names.flatMap((name) => {
        const found = configuration.get(name) ?? [];
        return found.length > 0 ? found.map(describeOption) : name;
      });
      return lines.length > 0 ? lines : OK;
    },
    SAVECONF({ rest }) {
      configuration.save(parsePairs(rest).some(({ key }) => key.toLowerCase() === 'force'));
      return OK;
    },
  };
}

/** As in tor, a value is quoted only if it could not otherwise be read back. */
export function describeOption({ name, value }: OptionLine): string {
  if (value === undefined) return name;
  return `${name}=${/^"|[^ -~]|#/.test(value) ? quoteIfNeeded(value) : value}`;
}

async function answer(change: Promise<void>, refusalAt: (stage: string) => Refusal): Promise<Reply> {
  try {
    await change;
    return OK;
  } catch (error) {
    if (!(error instanceof ConfigurationError)) throw error;
    const [status, opening] = OF_LATER_STAGES[error.stage] ?? refusalAt(error.stage);
    const cause = error.message
      .replace(/^the controller: /, '')
      .replace(/^the controller (line \d+): (.*)/s, '$2 ($1)');
    return refuse(status, `${opening}: ${cause}`);
  }
}
