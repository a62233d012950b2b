import { once } from 'node:events';
import { join } from 'node:path';
import { Command, InvalidArgumentError } from 'commander';
import { loadNative } from '../../shared/native/load.ts';
import { formatEndpoint } from '../../shared/policy/address.ts';
import { Policy } from '../../shared/policy/policy.ts';
import { parsePolicy } from '../../shared/policy/rule.ts';
import type { LogLine, Testnet, TestnetOptions } from '../testnet/api.ts';
import { DemoSite } from '../testnet/demo-site.ts';
import { startTestnet } from '../testnet/testnet.ts';

const MIB = 1024 * 1024;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

interface TestnetFlags extends Pick<TestnetOptions, 'relays' | 'exits' | 'exitPolicy' | 'socksPort' | 'directory'> {
  readonly interval?: number;
  readonly param?: Record<string, number>;
  readonly onion: boolean;
  readonly once?: boolean;
  readonly verbose?: boolean;
}

export async function runTestnet(args: string[]): Promise<number> {
  const flags = parseFlags(args);
  const interrupted = new AbortController();
  const { signal } = interrupted;
  const interrupt = (): void => interrupted.abort();
  for (const name of STOP_SIGNALS) process.once(name, interrupt);
  const site = new DemoSite();
  let testnet: Testnet | undefined;
  try {
    console.log('Starting a private Tor network on this machine. It gives no anonymity.');
    const onLog = (line: LogLine): void => showLog(line, flags.verbose);
    testnet = await startTestnet({ ...flags, intervalSeconds: flags.interval, params: flags.param, onLog, signal });
    await demonstrate(testnet, site, flags, signal);
    if (flags.once) return 0;
    console.log('\nRunning. Press Ctrl-C to stop.');
    if (!signal.aborted) await once(signal, 'abort');
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await testnet?.close();
    site.close();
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
    .option('--relays <N>', 'how many relays, from 4 to 100 (default: 6)', wholeNumber)
    .option('--exits <N>', 'how many of them are exits (default: half)', wholeNumber)
    .option('--exit-policy <RULES>', 'what exits may reach, such as "accept *:*" (default: 127.0.0.0/8 only)')
    .option('--socks-port <PORT>', "the client's port (default: a free one)", wholeNumber)
    .option('--directory <PATH>', 'keep keys and logs in this new or empty folder (default: a temporary one)')
    .option('--interval <SECONDS>', 'time between consensuses, a multiple of 5 (default: 20)', wholeNumber)
    .option('--param <NAME=VALUE>', 'a consensus parameter (repeatable)', addParam)
    .option('--no-onion', 'host no onion service')
    .option('--once', 'stop after the demonstration')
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

async function demonstrate(testnet: Testnet, site: DemoSite, flags: TestnetFlags, signal: AbortSignal): Promise<void> {
  const { client, relays, socksUrl, directory } = testnet;
  const show = (label: string, text: string): void => console.log(`${label.padEnd(15)}${text}`);
  const exits = flags.exitPolicy ?? 'loopback only';
  console.log(`Up after ${process.uptime().toFixed(1)} s: an authority, ${relays.length} relays and a client.\n`);
  const { whyPortable } = loadNative();
  if (whyPortable) show('Slow path', whyPortable);

  const web = await site.listen();
  const reachesSite =
    !flags.exitPolicy || new Policy(parsePolicy(flags.exitPolicy)).decide(web.host, web.port) === 'accept';
  if (reachesSite) {
    const { path, bytes, seconds } = await site.visit(client, web, '/data', signal);
    show('Fetched', `${bytes / MIB} MiB at ${(bytes / MIB / seconds).toFixed(1)} MiB/s`);
    show('Path', ['client', ...path.map(({ nickname }) => nickname), formatEndpoint(web)].join(' -> '));
  } else show('Fetched', 'nothing, since the exit policy does not allow the demonstration site');
  show('Proxy', socksUrl);
  show('Exits', exits);
  if (reachesSite) show('Try', `curl -x ${socksUrl} http://${formatEndpoint(web)}/`);
  show('Join a client', `tor --defaults-torrc /dev/null -f ${join(directory, 'client.torrc')}`);
  show('Join a relay', `tor --defaults-torrc /dev/null -f ${join(directory, 'relay.torrc')}`);
  show('Logs', join(directory, '*.log'));
  if (!flags.onion) return;
  const { address } = await client.hostOnionService({ ports: { 80: web.port }, signal });
  await site.visit(client, { host: address, port: 80 }, '/', signal);
  show('Onion service', `curl -x ${socksUrl} http://${address}/`);
}
