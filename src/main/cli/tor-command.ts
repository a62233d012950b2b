import { writeSync } from 'node:fs';
import { OperatorError } from '../../shared/errors.ts';
import { loadNative } from '../../shared/native/load.ts';
import { KEYWORDS } from '../../shared/options/names.ts';
import type { Options } from '../../shared/options/options.ts';
import { PLATFORM } from '../../shared/version.ts';
import { Logging } from '../operator/logging/logging.ts';
import { detach, PARENT_FD, takeDaemonMark } from '../operator/process/daemon.ts';
import { findControllerFd, takeControllerSocket } from '../operator/process/owning-controller.ts';
import { asUser, becomeUser } from '../operator/process/privileges.ts';
import { Configuration } from '../operator/torrc/configuration.ts';
import { SystemClock } from '../runtime/clock.ts';
import { prepareDataPaths } from '../runtime/data-directory.ts';
import { BindFailure } from '../runtime/listeners.ts';
import { Log } from '../runtime/log.ts';
import { ANSWERS, runningOn } from './about.ts';
import { choosesPublicNetwork, type Invocation, parseInvocation, sourcesOf } from './invocation.ts';
import { SUBCOMMANDS } from './subcommands.ts';

const STDOUT = 1;
const STDERR = 2;
const BAD_CONFIG = 'Failed to parse/validate config: ';
const READING_FAILED = 'Reading config failed--see warnings above.';

/** Everything but the subcommands. Returns the exit status. */
export async function runAsTor(args: readonly string[]): Promise<number> {
  const invocation = parseOrReport(args);
  const { command, flags } = invocation;
  if (command === '--help') return (await import('./help.ts')).runHelp(SUBCOMMANDS, []);
  const answer = command && ANSWERS[command];
  if (command && answer) {
    process.stdout.write(`${answer(flags.get(command) ?? '').join('\n')}\n`);
    return 0;
  }
  const isDetached = takeDaemonMark();
  const log = new Log();
  const clock = new SystemClock((error) => log.bug('running a timer', error));
  const native = loadNative();
  const isQuiet = flags.has('--quiet') || command === '--dump-config';
  const severity = isQuiet ? undefined : flags.has('--hush') ? 'warn' : 'notice';
  const console = { fd: isDetached ? PARENT_FD : STDOUT, severity } as const;
  const logging = new Logging({ log, clock, system: native.system, console });
  let isReading = false;
  try {
    log.notice('general', `${PLATFORM} ${runningOn()}.`);
    const sources = sourcesOf(invocation);
    isReading = true;
    const configuration = await Configuration.open(sources, log);
    isReading = false;
    if (command) return await runCommand(invocation, configuration, log, logging);
    const input = sources.torrc.path === undefined ? sources.torrc.bytes : undefined;
    const controllerFd = findControllerFd(configuration.options.current, isDetached);
    if (configuration.options.current.RunAsDaemon && !isDetached) {
      logging.leaveConsole();
      return await detach(input, controllerFd);
    }
    if (configuration.options.current.Sandbox) {
      const { restartWithoutRings } = await import('../operator/sandbox/rings.ts');
      restartWithoutRings(native.system?.sandboxCalls(), configuration, { input, isDetached, controllerFd });
    }
    if (native.whyPortable) log.notice('general', native.whyPortable);
    const { runNode } = await import('./run-node.ts');
    const owner = controllerFd === undefined ? undefined : takeControllerSocket(controllerFd, native);
    const publicNetwork = choosesPublicNetwork(invocation);
    return await runNode({ configuration, log, logging, clock, native, publicNetwork, isDetached, owner });
  } catch (error) {
    if (!(error instanceof OperatorError)) {
      // A detached process has no stderr for Node to show it on.
      if (isDetached) log.bug('starting', error);
      throw error;
    }
    logFailure(log, error, isReading);
    if (isQuiet) writeSync(isDetached ? PARENT_FD : STDERR, `ramson: ${isReading ? BAD_CONFIG : ''}${error.message}\n`);
    return 1;
  } finally {
    logging.close();
  }
}

/** Programs that start tor look for the cause of a failure in log lines on its standard output. */
function parseOrReport(args: readonly string[]): Invocation {
  try {
    return parseInvocation(
      args,
      SUBCOMMANDS.map(({ name }) => name),
    );
  } catch (error) {
    if (error instanceof OperatorError && !process.stdout.isTTY && !args.includes('--quiet')) {
      const log = new Log();
      const clock = new SystemClock((fault) => log.bug('running a timer', fault));
      log.warn('config', error.message);
      log.err('config', READING_FAILED);
      new Logging({ log, clock, system: undefined, console: { fd: STDOUT, severity: 'warn' } }).close();
    }
    throw error;
  }
}

/** In tor's words. stem reports only what follows the last colon of the last warning, so that must name the option. */
function logFailure(log: Log, error: OperatorError, isReading: boolean): void {
  if (error instanceof BindFailure) {
    log.warn('net', error.message);
    log.warn('config', BAD_CONFIG, 'Failed to bind one of the listener ports.');
  } else if (isReading) {
    const option = error.message.split(': ').find((part) => KEYWORDS.some(({ name }) => name === part));
    log.warn('config', BAD_CONFIG, error.message, option ? ` (see ramson help ${option})` : '');
  }
  log.err('config', isReading || error instanceof BindFailure ? READING_FAILED : error.message);
}

async function runCommand(
  invocation: Invocation,
  configuration: Configuration,
  log: Log,
  logging: Logging,
): Promise<number> {
  const { command, flags } = invocation;
  const { User } = configuration.options.current;
  logging.install();
  if (User) asUser(User, () => {});
  if (command === '--verify-config') process.stdout.write('Configuration was valid\n');
  else if (command === '--dump-config') process.stdout.write(configuration.text(extentOf(flags.get(command))));
  else await runKeyCommand(invocation, configuration.options.current, log);
  return 0;
}

function extentOf(word: string | undefined): 'short' | 'full' {
  if (word === 'short' || word === 'full') return word;
  if (word === 'non-builtin') return 'short';
  throw new OperatorError('--dump-config needs an argument: short or full.');
}

/** These take no lock, so that keys can be looked at and renewed beside a running relay. */
async function runKeyCommand({ command, flags }: Invocation, options: Options, log: Log): Promise<void> {
  const commands = await import('./key-commands.ts');
  if (command === '--keygen-family') return commands.keygenFamily(flags.get(command) ?? '');
  if (options.User) becomeUser(options.User);
  const { data, keys } = prepareDataPaths(options, log);
  const context = { options, log, nowMs: Date.now(), dataDirectory: data, keyDirectory: keys };
  if (command === '--list-fingerprint') return commands.listFingerprint(context, flags.get(command));
  if (command === '--key-expiration') return commands.keyExpiration(context, flags.get(command), flags.get('--format'));
  return commands.keygen(context, {
    newpass: flags.has('--newpass'),
    noPassphrase: flags.has('--no-passphrase'),
    passphraseFd: flags.get('--passphrase-fd'),
    masterKey: flags.get('--master-key'),
  });
}
