// The program behind `Bystander`. It answers each order with an object, or with the text of an error.
import { once } from 'node:events';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { EndReason, nameOf } from '../../../shared/cells/constants.ts';
import type { Begin } from '../../../shared/cells/stream-messages.ts';
import type { LinkCredentials } from '../../../shared/crypto/link-certs.ts';
import { messageOf } from '../../../shared/errors.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import type { Stream } from '../../circuit/stream.ts';
import { dialAs } from '../load/addresses.ts';
import { type FullTarget, protocolsOf, throwawayCredentials } from '../load/identities.ts';
import { percentile } from '../report/statistics.ts';
import { readExactly } from '../sockets.ts';
import { within } from '../wait.ts';
import type { Order, Service } from './bystander.ts';
import { startDestination } from './destination.ts';
import { Peer } from './peer.ts';

const PING = Buffer.from('are you there?');
const ARRIVAL_GAP_MS = 400;
const ARRIVALS_AT_PEAK = 5;
/** About when a tor client would have given up on the circuit. */
const PATIENCE_MS = 10_000;

function connected(stream: Stream): Promise<unknown> {
  return new Promise((resolve, reject) => {
    stream.onConnected = resolve;
    stream.onEnded = ({ reason }) => reject(new Error(`a stream ended: ${nameOf(EndReason, reason)}`));
  });
}

/** Opens a circuit and a stream. Returns a function that sends a few bytes and waits for them to come back. */
async function openEcho(peer: Peer, echo: Begin): Promise<() => Promise<void>> {
  const stream = toDuplex((await peer.requireCircuit()).streams.begin(echo)).on('error', () => {});
  return async () => {
    stream.write(PING);
    if (!(await readExactly(stream, PING.length)).equals(PING)) throw new Error('wrong bytes came back');
  };
}

/** Each call is a new user, at the relay as a guard and as an exit: two links, each with a circuit and a stream. */
function newClients(relay: FullTarget, credentials: LinkCredentials, echo: Begin): () => Promise<void> {
  const dial = dialAs('newcomer');
  return async () => {
    const [client, middle] = [new Peer(relay, undefined, dial), new Peer(relay, credentials, dial)];
    const asGuard = client.requireCircuit().then(({ streams }) => connected(streams.beginDir()));
    const asExit = openEcho(middle, echo).then((ping) => ping());
    try {
      await within(PATIENCE_MS, 'opening a link, a circuit and a stream', Promise.all([asGuard, asExit]));
    } finally {
      client.close();
      middle.close();
    }
  };
}

async function keepArriving(arrive: () => Promise<void>, isPeak: () => boolean): Promise<Service['newClients']> {
  const tally = { tried: 0, served: 0, slowestSeconds: 0 };
  let failure: string | undefined;
  for (let left = ARRIVALS_AT_PEAK; left > 0; ) {
    await delay(ARRIVAL_GAP_MS);
    if (isPeak()) left--;
    const startMs = performance.now();
    tally.tried++;
    await arrive().then(
      () => tally.served++,
      (error) => {
        failure ??= messageOf(error);
      },
    );
    const tookMs = performance.now() - startMs;
    tally.slowestSeconds = Math.max(tally.slowestSeconds, tookMs / 1000);
    // The verdict is in, and more such waits would only make the run long.
    if (failure && tookMs > PATIENCE_MS / 2 && isPeak()) break;
  }
  return { ...tally, ...(failure && { failure }) };
}

/** A ping that is still on its way at the end counts for as long as it has waited. */
async function keepPinging(
  ping: () => Promise<void>,
  gapMs: number,
  until: Promise<unknown>,
): Promise<Service['quiet']> {
  const waits: number[] = [];
  const pauses = monitorEventLoopDelay();
  let isOver = false;
  let failure: string | undefined;
  const over = until.then(() => {
    isOver = true;
  });
  pauses.enable();
  for (; !isOver && !failure; await delay(gapMs)) {
    const startMs = performance.now();
    await Promise.race([ping(), over]).catch((error) => {
      failure = messageOf(error);
    });
    waits.push((performance.now() - startMs) / 1000);
  }
  return {
    longestSeconds: percentile(waits, 1),
    medianSeconds: percentile(waits, 0.5),
    ownPauseSeconds: pauses.max / 1e9,
    ...(failure && { failure }),
  };
}

async function nextOrder(reply: object): Promise<Order> {
  process.send?.(reply);
  return (await once(process, 'message'))[0];
}

async function standBy(): Promise<Service> {
  const [quietKeys, newKeys, echo] = await Promise.all([
    throwawayCredentials(),
    throwawayCredentials(),
    startDestination({ own: (thing) => thing }, (socket) => socket.pipe(socket)),
  ]);
  const order = await nextOrder({});
  if (order.is !== 'begin') throw new Error('there was no order to begin');
  const relay = { ...order.relay, protocols: protocolsOf(order.protocols) };
  const ping = await openEcho(new Peer(relay, quietKeys, dialAs('quiet')), echo);
  const arrive = newClients(relay, newKeys, echo);
  await Promise.all([ping(), arrive()]);
  let isPeak = false;
  void nextOrder({}).then(() => {
    isPeak = true;
  });
  const arrivals = keepArriving(arrive, () => isPeak);
  return { quiet: await keepPinging(ping, order.pingGapMs, arrivals), newClients: await arrivals };
}

process.on('disconnect', () => process.exit());
process.send?.(await standBy().catch(messageOf));
