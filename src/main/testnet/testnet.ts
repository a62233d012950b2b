import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { quoteIfNeeded } from '../../shared/options/quoting.ts';
import { SystemClock } from '../runtime/clock.ts';
import type { Log } from '../runtime/log.ts';
import { type Own, startParts } from '../runtime/parts.ts';
import { WorkerPool } from '../runtime/worker-pool.ts';
import type { LogLine, Testnet, TestnetOptions } from './api.ts';
import { Authority } from './authority.ts';
import { openAuthorityKeys } from './authority-keys.ts';
import { type EmbeddedNode, makeLog } from './embedded-node.ts';
import { Folder, readLayout } from './folder.ts';
import { forwardedOrPortLines } from './forwarder.ts';
import { Lines } from './lines.ts';
import { Member, type MemberDeps } from './member.ts';
import { checkOptions, chooseSize } from './options.ts';
import { makePlan, type NodePlan } from './plan.ts';
import { PortBlocks } from './port-blocks.ts';
import {
  clientLines,
  dataLine,
  LOOPBACK,
  LOOPBACK_ONLY,
  networkLines,
  operatorLines,
  orPortLine,
  relayLines,
  toText,
} from './torrc.ts';
import { timeLimit, unlessAborted } from './waiting.ts';

/** Far more than it takes, even on a loaded machine. */
const START_LIMIT_SECONDS = 180;

/** Starts an authority, relays and a client on loopback, in this process. If it throws, nothing is left running. */
export async function startTestnet(options: TestnetOptions = {}): Promise<Testnet> {
  await checkOptions(options);
  options.signal?.throwIfAborted();
  const log = makeLog(logAs('testnet', options));
  log.setSinks([]);
  const testnet = await startParts(log, (own) => assemble(options, log, own));
  return Object.assign(testnet, { [Symbol.asyncDispose]: testnet.close });
}

function logAs(node: string, { onLog }: TestnetOptions): (line: LogLine) => void {
  return (line) => onLog?.({ ...line, node });
}

async function assemble(options: TestnetOptions, log: Log, own: Own) {
  const { directory, params, intervalSeconds, latency = 0, bandwidth } = options;
  const earlier = directory === undefined ? undefined : readLayout(directory);
  const size = chooseSize(options, earlier);
  const folder = own(Folder.open(directory));
  const lines = latency || bandwidth ? new Lines({ delayMs: latency, bytesPerSecond: bandwidth }) : undefined;
  const blocks = own(new PortBlocks(options.socksPort));
  const plan = await makePlan(size, options, { blocks, earlier, hasLines: lines !== undefined });
  folder.begin(plan.layout);

  const clock = new SystemClock((error) => log.bug('running a timer', error));
  const workers = own(new WorkerPool({ log }));
  const keys = await openAuthorityKeys(join(folder.filesOf('authority').dataDirectory, 'keys'));
  const settings = { params, intervalSeconds, keys, port: plan.authority.ports.dir };
  const authority = own(await Authority.start(settings, { clock, log }));
  const members: Member[] = [];
  own({ close: () => Promise.all(members.map((member) => member.close())) });
  const add = (node: NodePlan, onLaunch?: MemberDeps['onLaunch']): Member => {
    const torrc = [...networkLines(authority.dirAuthority), ...ownLines(node, folder, options.exitPolicy)];
    folder.prepareNode(node.name, toText(torrc));
    const shared = { folder, workers, clock, members, keptListed: authority.keptListed };
    const member = new Member(node, { ...shared, line: lines?.add(), onLog: logAs(node.name, options), onLaunch });
    members.push(member);
    return member;
  };

  const serveAuthority = ({ running, fingerprint = '' }: EmbeddedNode): void =>
    authority.serveThrough(running.dirServer, {
      port: plan.authority.ports.or ?? 0,
      rsaId: Buffer.from(fingerprint, 'hex'),
    });
  await add(plan.authority, serveAuthority).launch();
  const relays = plan.relays.map((node) => add(node));
  const running = await Promise.all(relays.map((relay) => relay.launch()));
  const fingerprints = relays.map(({ fingerprint = '' }) => fingerprint);

  const lateness = `The test network did not come up within ${START_LIMIT_SECONDS} s.`;
  const limit = own(timeLimit(clock, START_LIMIT_SECONDS, lateness, options.signal));
  await unlessAborted(authority.whenJoined(fingerprints), limit.signal);
  await authority.publish();
  // An exit refuses streams from relays that it has not heard of, so the client comes last.
  await Promise.all(running.map((node) => node.whenKnown(fingerprints, limit.signal)));
  const client = add(plan.client);
  await (await client.launch()).whenKnown(fingerprints, limit.signal);
  limit.close();

  const torrc = networkLines(authority.dirAuthority);
  writeJoiningFiles(folder, torrc);
  const socksUrl = `socks5h://${LOOPBACK}:${client.socksPort}`;
  return { client, relays, nodes: [...members], socksUrl, torrc: toText(torrc), directory: folder.path };
}

function ownLines({ name, role, ports }: NodePlan, folder: Folder, exitPolicy: string | undefined): string[] {
  const logLine = `Log ${quoteIfNeeded(`notice file ${folder.filesOf(name).log}`)}`;
  // The nodes share one process, and each would otherwise start threads for all of its cores.
  const common = [dataLine(folder.path, name), logLine, 'LinkThreads 0', ...operatorLines(ports)];
  if (ports.or === undefined) return [...common, ...clientLines(ports.socks)];
  const resolver = role === 'exit' && exitPolicy !== undefined ? undefined : folder.noResolver;
  return [
    ...common,
    ...(ports.hidden ? forwardedOrPortLines(ports.or, ports.hidden) : [orPortLine(ports.or)]),
    ...relayLines(name, resolver, role === 'exit' ? (exitPolicy ?? LOOPBACK_ONLY) : undefined),
    ...(role === 'authority' ? ['PublishServerDescriptor 0'] : []),
  ];
}

function writeJoiningFiles({ path, noResolver }: Folder, torrc: readonly string[]): void {
  const joining = { client: clientLines(undefined), relay: [orPortLine('auto'), ...relayLines('joined', noResolver)] };
  for (const [role, lines] of Object.entries(joining)) {
    writeFileSync(join(path, `${role}.torrc`), toText([...torrc, dataLine(path, `joined-${role}`), ...lines]));
  }
}
