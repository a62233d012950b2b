import { randomBytes } from 'node:crypto';
import { connect, type Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as delay } from 'node:timers/promises';
import { connect as connectTls, createSecureContext } from 'node:tls';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { CELL_BYTES, CellCommand, DestroyReason } from '../../../shared/cells/constants.ts';
import { encodeCreate2, FAST_REQUEST_BYTES } from '../../../shared/cells/create-cells.ts';
import { encodeLinkCell, encodeVersions } from '../../../shared/cells/link-cells.ts';
import { loadPrimitives } from '../../../shared/native/primitives.ts';
import { startHandshake } from '../../circuit/origin-handshake.ts';
import { Generator } from '../load/generator.ts';
import { encodeCell } from '../load/raw-link.ts';
import { besideExitDownload } from './download.ts';
import { repeat, type Scenario, type Stage } from './scenario.ts';

/** Less than a link costs either program, so that this many press against the limit. */
const BYTES_PER_LINK = 48 * 1024;
const LEAST_LINKS = 3000;
/** Within a limit of 16,384 descriptors, here and at the relay. */
const MOST_LINKS = 12_000;
const DIALS_AT_ONCE = 32;
const BURST_BYTES = 128 * CELL_BYTES;
const BYTES_PER_CIRCUIT = 2048;
const LEAST_CREATES = 100_000;
const UNANSWERED_HANDSHAKES = 20_000;
const UNANSWERED_FAST = 1000;
const CHURN_TURNS = 4;
const INITIATOR_BIT = 1 << 31;

export const CONNECTION_FLOOD: Scenario = {
  name: 'connection-flood',
  about: 'thousands of links that finish their handshake, send a burst and stay',
  prepare: besideExitDownload(async (stage) => {
    const generator = stage.own(await Generator.start());
    const burst = Buffer.alloc(BURST_BYTES, encodeCell(0, CellCommand.PADDING, NO_BYTES));
    let refused = 0;
    const opened = await repeat(stage, linkCount(stage), DIALS_AT_ONCE, async () => {
      const link = await generator.connect(stage.relay).catch(() => void refused++);
      link?.transport.write(burst, () => {});
      return link !== undefined;
    });
    return `${opened} links opened, ${refused} refused`;
  }),
};

export const UNFINISHED_HANDSHAKES: Scenario = {
  name: 'unfinished-handshakes',
  about: 'thousands of connections that stop within TLS, or within the longest cell of the link handshake',
  prepare: besideExitDownload(async (stage) => {
    const sockets = new Set<Socket>();
    stage.own({
      close() {
        for (const socket of sockets) socket.destroy();
      },
    });
    const tlsOptions = { secureContext: createSecureContext({ ca: [] }), rejectUnauthorized: false };
    const hello = await new Promise<Buffer>((write) => {
      const tls = connectTls({ ...tlsOptions, socket: new Duplex({ read() {}, write }) });
      stage.own({ close: () => tls.destroy() });
    });
    const cutShort = Buffer.concat([
      encodeLinkCell(2, CellCommand.VERSIONS, encodeVersions([4, 5])),
      encodeLinkCell(4, CellCommand.VPADDING, Buffer.alloc(0xffff, 1)).subarray(0, -1),
    ]);
    const [to = { port: 0 }] = stage.relay.orPorts;
    const begun = await repeat(stage, linkCount(stage), DIALS_AT_ONCE, async (index) => {
      const isWithinTls = index % 2 === 0;
      const socket = isWithinTls ? connect(to) : connectTls({ ...to, ...tlsOptions });
      sockets.add(socket);
      socket.on('error', () => {}).on('close', () => sockets.delete(socket));
      socket.write(isWithinTls ? hello : cutShort);
      return new Promise((resolve) => socket.on('data', () => resolve(true)).on('close', () => resolve(false)));
    });
    return `${begun} handshakes begun, ${sockets.size} still open`;
  }),
};

export const HANDSHAKE_FLOOD: Scenario = {
  name: 'handshake-flood',
  about: 'ntor-v3 requests faster than they can be answered, for circuits that are never closed',
  prepare: besideExitDownload(async (stage) => {
    const { type, request } = startHandshake(loadPrimitives(), stage.relay, { congestionControl: true }, 31);
    const body = encodeCreate2({ type, data: request });
    return createCircuits(stage, { command: CellCommand.CREATE2, body, unanswered: UNANSWERED_HANDSHAKES, turns: 1 });
  }),
};

export const CIRCUIT_CHURN: Scenario = {
  name: 'circuit-churn',
  about: 'a large number of circuits, the oldest of which is destroyed as each new one opens',
  prepare: besideExitDownload((stage) =>
    createCircuits(stage, {
      command: CellCommand.CREATE_FAST,
      body: randomBytes(FAST_REQUEST_BYTES),
      unanswered: UNANSWERED_FAST,
      turns: CHURN_TURNS,
      keptOpen: Math.round(stage.limitBytes / BYTES_PER_CIRCUIT / 3),
    }),
  ),
};

function linkCount({ limitBytes }: Stage): number {
  return Math.min(Math.max(limitBytes / BYTES_PER_LINK, LEAST_LINKS), MOST_LINKS);
}

async function createCircuits(
  stage: Stage,
  plan: { command: number; body: Buffer; unanswered: number; turns: number; keptOpen?: number },
): Promise<string> {
  const link = await stage.own(await Generator.start()).connect(stage.relay);
  const count = plan.turns * Math.max(LEAST_CREATES, stage.limitBytes / BYTES_PER_CIRCUIT);
  const reason = Buffer.of(DestroyReason.NONE);
  let [sent, created, refused, isLinkLost] = [0, 0, 0, false];
  link.onFailure = () => {
    isLinkLost = true;
  };
  link.onCell = (id, command) => {
    if (command === CellCommand.DESTROY) refused++;
    else if (id !== 0) created++;
  };
  while (created + refused < count && !isLinkLost && !stage.timeUp.aborted) {
    const until = Math.min(count, created + refused + plan.unanswered, sent + UNANSWERED_FAST);
    while (sent < until) {
      link.send(encodeCell(++sent | INITIATOR_BIT, plan.command, plan.body));
      if (plan.keptOpen && sent > plan.keptOpen)
        link.send(encodeCell((sent - plan.keptOpen) | INITIATOR_BIT, CellCommand.DESTROY, reason));
    }
    await delay(1);
  }
  return `${created} circuits created, ${refused} refused${isLinkLost ? ', link closed' : ''}`;
}
