import { OperatorError } from '../../shared/errors.ts';
import { indexOfWord } from './invocation.ts';
import { SUBCOMMANDS } from './subcommands.ts';

export { takeName } from '../operator/process/name.ts';

/** Returns the exit status. */
export async function main(args: string[]): Promise<number> {
  // Such as `ramson --help | head -1`.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  if (process.pid === 1) await actAsInit();
  try {
    const at = indexOfWord(
      args,
      SUBCOMMANDS.map(({ name }) => name),
    );
    const subcommand = SUBCOMMANDS.find(({ name }) => name === args[at]);
    if (subcommand) return await (await subcommand.load())(args.toSpliced(at, 1));
    return await (await import('./tor-command.ts')).runAsTor(args);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    process.stderr.write(`ramson: ${error.message}\n`);
    return 1;
  }
}

async function actAsInit(): Promise<void> {
  const { system } = (await import('../../shared/native/load.ts')).loadNative();
  if (system) (await import('../operator/process/orphans.ts')).reapOrphans(system);
}
