import { type Configuration, ConfigurationError, type OptionLine } from '../../torrc/configuration.ts';
import { OK, type Reply } from '../reply.ts';
import type { Commands } from '../session.ts';
import { Arguments, type Command, decode, parsePairs, quote, refuse, words } from '../syntax.ts';

const REFUSALS = {
  syntax: [552, 'Unrecognized option'],
  check: [513, 'Unacceptable option value'],
  transition: [553, 'Transition not allowed'],
  apply: [553, 'Unable to set option'],
} as const;

export function configurationCommands(configuration: Configuration): Commands {
  const set = ({ rest }: Command, whenEmpty: 'clear' | 'default'): Promise<Reply> => {
    const lines = parsePairs(rest).map(({ key, value }) => ({ name: key, value }));
    return answer(
      configuration.set(lines, whenEmpty),
      lines.every(({ name }) => configuration.get(name)),
    );
  };
  return {
    SETCONF: (command) => set(command, 'clear'),
    RESETCONF: (command) => set(command, 'default'),
    LOADCONF: ({ body }) =>
      answer(configuration.load(decode(body ?? refuse(512, 'LOADCONF needs a body: use +LOADCONF')))),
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
    SAVECONF(command) {
      configuration.save(new Arguments(command, 0, ['force']).get('force') !== undefined);
      return OK;
    },
  };
}

/** As in tor, a value is quoted only if it could not otherwise be read back. */
export function describeOption({ name, value }: OptionLine): string {
  if (value === undefined) return name;
  return `${name}=${/^"|[\r\n]/.test(value) ? quote(value) : value}`;
}

/** tor keeps 552 for an option that it does not know: a value that it cannot parse gets 513. */
async function answer(change: Promise<void>, areNamesKnown = false): Promise<Reply> {
  try {
    await change;
    return OK;
  } catch (error) {
    if (!(error instanceof ConfigurationError)) throw error;
    const [status, opening] = REFUSALS[error.stage === 'syntax' && areNamesKnown ? 'check' : error.stage];
    return refuse(status, `${opening}: ${error.message.replace(/^the controller: /, '')}`);
  }
}
