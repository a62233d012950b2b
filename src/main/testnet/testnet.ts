import { setMaxListeners } from 'node:events';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { messageOf, OperatorError } from '../../shared/errors.ts';
import { quoteIfNeeded } from '../../shared/options/quoting.ts';
import { parsePolicy } from '../../shared/policy/rule.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import { SystemClock } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import { type Own, startParts } from '../runtime/parts.ts';
import { WorkerPool } from '../runtime/worker-pool.ts';
import type { LogLine, Testnet, TestnetOptions } from './api.ts';
import { Authority } from './authority.ts';
import { EmbeddedNode, makeLog } from './embedded-node.ts';
import { clientLines, dataLine, LOOPBACK, LOOPBACK_ONLY, networkLines, relayLines, toText } from './torrc.ts';
import { unlessAborted } from './waiting.ts';

/** An onion service's circuits have four hops. */
const MIN_RELAYS = 4;
const MAX_RELAYS = 100;
const DEFAULT_RELAYS = 6;
/** Far more than it takes, even on a loaded machine. It only turns a hang into an error. */
const START_LIMIT_SECONDS = 180;
/** The discard port: a query is refused at once, and no name leaves the machine. */
const NO_RESOLVER = `nameserver ${LOOPBACK}:9\n`;

/** Starts an authority, relays and a client on loopback, in this process. If it throws, nothing is left running. */
export function startTestnet(options: TestnetOptions = {}): Promise<Testnet> {
  const log = makeLog(logAs('testnet', options));
  log.setSinks([]);
  return startParts(log, (own) => assemble(options, log, own));
}

function logAs(node: string, { onLog }: TestnetOptions): (line: LogLine) => void {
  return (line) => onLog?.({ ...line, node });
}

async function assemble(options: TestnetOptions, log: Log, own: Own): Promise<Omit<Testnet, 'close'>> {
  const { relayCount, exitCount } = checkOptions(options);
  const clock = new SystemClock((error) => log.bug('running a timer', error));
  const folder = own(makeFolder(options.directory)).path;
  const workers = own(new WorkerPool({ log }));
  const authority = own(
    await Authority.start({ params: options.params, intervalSeconds: options.intervalSeconds }, { clock, log }),
  );
  const noResolver = join(folder, 'resolv.conf');
  writeFileSync(noResolver, NO_RESOLVER);

  const nodes: EmbeddedNode[] = [];
  own({ close: () => Promise.all(nodes.map((node) => node.close())) });
  const start = async (name: string, lines: readonly string[]): Promise<EmbeddedNode> => {
    const logLine = `Log ${quoteIfNeeded(`notice file ${join(folder, `${name}.log`)}`)}`;
    // The nodes share one process, and each would otherwise start threads for all of its cores.
    const common = [dataLine(folder, name), logLine, 'LinkThreads 0'];
    const torrc = toText([...networkLines(authority.dirAuthority), ...common, ...lines]);
    const node = await EmbeddedNode.start(torrc, { workers, onLog: logAs(name, options) });
    nodes.push(node);
    return node;
  };

  const front = await start('authority', [...relayLines('authority', noResolver), 'PublishServerDescriptor 0']);
  authority.serveThrough(front.running.dirServer, {
    port: front.orPort ?? 0,
    rsaId: Buffer.from(front.fingerprint ?? '', 'hex'),
  });
  const relays = await allOrFirstError(
    Array.from({ length: relayCount }, (_, index) => {
      const exitNumber = index + 1 - (relayCount - exitCount);
      if (exitNumber < 1) return start(`relay${index + 1}`, relayLines(`relay${index + 1}`, noResolver));
      const resolver = options.exitPolicy === undefined ? noResolver : undefined;
      return start(`exit${exitNumber}`, relayLines(`exit${exitNumber}`, resolver, options.exitPolicy ?? LOOPBACK_ONLY));
    }),
  );

  const tooLate = new AbortController();
  const lateness = new OperatorError(`The test network did not come up within ${START_LIMIT_SECONDS} s.`);
  const limit = clock.after(START_LIMIT_SECONDS * SECOND_MS, () => tooLate.abort(lateness));
  own({ close: limit.cancel });
  const signal = AbortSignal.any([tooLate.signal, options.signal ?? tooLate.signal]);
  setMaxListeners(0, signal);
  const knowsAll = (node: EmbeddedNode) =>
    node.whenDirectory(({ relays }) => relays.all.filter((relay) => relay.hasDescriptor).length >= relayCount, signal);

  await unlessAborted(authority.whenJoined(relayCount), signal);
  await authority.publish();
  // An exit refuses streams from relays that it has not heard of, so the client comes last.
  await Promise.all(relays.map(knowsAll));
  const client = await start('client', clientLines(options.socksPort));
  await knowsAll(client);
  limit.cancel();

  const lines = networkLines(authority.dirAuthority);
  const joining = { client: clientLines(undefined), relay: relayLines('joined', noResolver) };
  for (const [role, roleLines] of Object.entries(joining)) {
    writeFileSync(join(folder, `${role}.torrc`), toText([...lines, dataLine(folder, `joined-${role}`), ...roleLines]));
  }
  const socksUrl = `socks5h://${LOOPBACK}:${client.socksPort}`;
  return { client, relays, socksUrl, torrc: toText(lines), directory: folder };
}

function checkOptions({
  relays = DEFAULT_RELAYS,
  exits = Math.ceil(relays / 2),
  socksPort,
  exitPolicy,
}: TestnetOptions) {
  const check = (what: string, value: number, min: number, max: number): number => {
    if (Number.isInteger(value) && value >= min && value <= max) return value;
    throw new OperatorError(`The ${what} must be a whole number from ${min} to ${max}, not ${value}.`);
  };
  if (socksPort !== undefined) check('SOCKS port', socksPort, 1, 0xffff);
  if (exitPolicy !== undefined && !parsePolicy(exitPolicy).some(({ action }) => action === 'accept')) {
    throw new OperatorError(`The exit policy "${exitPolicy}" accepts nothing. What it does not accept is rejected.`);
  }
  return {
    relayCount: check('number of relays', relays, MIN_RELAYS, MAX_RELAYS),
    exitCount: check('number of exits', exits, 1, relays),
  };
}

function makeFolder(chosen: string | undefined): { path: string; close(): void } {
  try {
    if (chosen === undefined) {
      const path = mkdtempSync(join(tmpdir(), 'ramson-testnet-'));
      return { path, close: () => rmSync(path, { recursive: true, force: true, maxRetries: 3 }) };
    }
    mkdirSync(chosen, { recursive: true, mode: 0o700 });
    if (readdirSync(chosen).length > 0) throw new Error(`${chosen} is not empty, and each network has new keys`);
    return { path: resolve(chosen), close: () => {} };
  } catch (error) {
    throw new OperatorError(`The test network has no folder to work in: ${messageOf(error)}.`);
  }
}

/** Unlike Promise.all it waits for the rest after a failure, so that they can be closed. */
async function allOrFirstError<T>(work: readonly Promise<T>[]): Promise<T[]> {
  await Promise.allSettled(work);
  return Promise.all(work);
}
