import { once } from 'node:events';
import { Command, InvalidArgumentError } from 'commander';
import { OperatorError } from '../../shared/errors.ts';
import type { LogLine, Testnet, TestnetOptions } from '../testnet/api.ts';
import { ConnectError } from '../testnet/connect-error.ts';
import { OptionError } from '../testnet/options.ts';
import { startTestnet } from '../testnet/testnet.ts';
import { parseBandwidth, parseLatency } from './line-flags.ts';
import { type DemoFlags, Demonstration } from './testnet-demo.ts';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
/** An exchange with an onion directory takes 16 delays, and is given 15 s; a rendezvous takes more, and is given 30. */
const MOST_ONION_LATENCY_MS = 500;
/** Those that are not the option's name with hyphens. */
const FLAG_OF: Partial<Record<keyof TestnetOptions, string>> = { intervalSeconds: 'interval', params: 'param' };

interface TestnetFlags extends DemoFlags, Omit<TestnetOptions, 'intervalSeconds' | 'params' | 'onLog' | 'signal'> {
  readonly interval?: number;
  readonly param?: Record<string, number>;
  readonly json?: boolean;
  readonly verbose?: boolean;
}

export async function runTestnet(args: string[]): Promise<number> {
  const flags = parseFlags(args);
  if (flags.onion && (flags.latency ?? 0) > MOST_ONION_LATENCY_MS) {
    throw new OperatorError(
      `--latency: Above ${MOST_ONION_LATENCY_MS} ms an onion service would time out. Add --no-onion.`,
    );
  }
  const interrupted = new AbortController();
  const { signal } = interrupted;
  const interrupt = (): void => interrupted.abort();
  for (const name of STOP_SIGNALS) process.once(name, interrupt);
  const demonstration = new Demonstration(flags, signal);
  // With --json, standard output is for programs.
  const tell = flags.json ? console.error : console.log;
  let testnet: Testnet | undefined;
  try {
    tell('Starting a private Tor network on this machine. It gives no anonymity.');
    const onLog = (line: LogLine): void => showLog(line, flags.verbose);
    testnet = await startTestnet({ ...flags, intervalSeconds: flags.interval, params: flags.param, onLog, signal });
    await (flags.json ? demonstration.printJson(testnet) : demonstration.print(testnet));
    if (flags.once) return 0;
    tell(`${flags.json ? '' : '\n'}Running. Press Ctrl-C to stop.`);
    if (!signal.aborted) await once(signal, 'abort');
  } catch (error) {
    if (!signal.aborted) throw forOperator(error);
  } finally {
    await testnet?.close();
    demonstration.close();
    for (const name of STOP_SIGNALS) process.off(name, interrupt);
  }
  return 0;
}

function parseFlags(args: string[]): TestnetFlags {
  return new Command('ramson testnet')
    .description(
      'Run a private Tor network on loopback: an authority, relays, a client with a SOCKS5 port and an onion ' +
        'service. It needs neither tor nor the internet, and gives no anonymity.',
    )
    .option('--relays <N>', 'how many relays, from 4 to 100 (default: 6, or as many as --directory had)', wholeNumber)
    .option('--exits <N>', 'how many of them are exits (default: half)', wholeNumber)
    .option('--exit-policy <RULES>', 'what exits may reach, such as "accept *:*" (default: 127.0.0.0/8 only)')
    .option('--socks-port <PORT>', "the client's port (default: a free one)", wholeNumber)
    .option('--control-ports', 'give every node a ControlPort, with cookie authentication')
    .option('--metrics-ports', 'give every node a MetricsPort')
    .option('--latency <MS>', 'delay each way on every link between nodes', parseLatency)
    .option(
      '--bandwidth <RATE>',
      'what each node can send and receive a second, such as 2MB or 10MBits',
      parseBandwidth,
    )
    .option('--directory <PATH>', 'keep keys and logs here, or start the network that is here (default: temporary)')
    .option('--interval <SECONDS>', 'time between consensuses, a multiple of 5 (default: 20)', wholeNumber)
    .option('--param <NAME=VALUE>', 'a consensus parameter (repeatable)', addParam)
    .option('--no-onion', 'host no onion service')
    .option('--once', 'stop after the demonstration')
    .option('--json', 'print only one line of JSON, once the network is up')
    .option('--verbose', "show every node's notices and warnings")
    .parse(args, { from: 'user' })
    .opts();
}

function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return Number(text);
}

function addParam(text: string, earlier: Record<string, number> = {}): Record<string, number> {
  const [, name, value] = /^([^=]+)=(-?\d+)$/.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError('It must be a name, "=" and a whole number.');
  return { ...earlier, [name]: Number(value) };
}

function showLog({ node, severity, message }: LogLine, isVerbose = false): void {
  if (isVerbose || severity === 'err' || message.startsWith('Bug')) console.error(`${node} [${severity}] ${message}`);
}

function forOperator(error: unknown): unknown {
  if (error instanceof ConnectError) return new OperatorError(`The demonstration could not connect: ${error.message}.`);
  if (!(error instanceof OptionError)) return error;
  const flag = FLAG_OF[error.option] ?? error.option.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`);
  return new OperatorError(`--${flag}: ${error.fault}`);
}
