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
import { many } from '../load/patterns.ts';
import { encodeCell, type RawLink } from '../load/raw-link.ts';
import { besideExitDownload } from './download.ts';
import { repeat, type Scenario, type Stage } from './scenario.ts';

/** Well under what a link holds after its burst, so that this many would pass the limit. */
const BYTES_PER_LINK = 80 * 1024;
const LEAST_LINKS = 1500;
/** Within a limit of 16,384 descriptors, here and at the relay. */
const MOST_LINKS = 12_000;
const DIALS_AT_ONCE = 32;
const BURST_BYTES = 128 * CELL_BYTES;
const BYTES_PER_CIRCUIT = 2048;
const LEAST_CREATES = 100_000;
const UNANSWERED_HANDSHAKES = 20_000;
const UNANSWERED_FAST = 1000;
/** A relay lets no one link take all its room. */
const CREATING_LINKS = 8;
const CREATES_PER_TURN = 128;
const CHURN_TURNS = 4;
const INITIATOR_BIT = 1 << 31;

export const CONNECTION_FLOOD: Scenario = {
  name: 'connection-flood',
  about: 'thousands of links that finish their handshake, then all send a burst, and stay',
  prepare: besideExitDownload(async (stage) => {
    const generator = stage.own(await Generator.start());
    const burst = Buffer.alloc(BURST_BYTES, encodeCell(0, CellCommand.PADDING, NO_BYTES));
    let refused = 0;
    const links: RawLink[] = [];
    await repeat(stage, linkCount(stage), DIALS_AT_ONCE, async () => {
      const link = await generator.connect(stage.relay).catch(() => void refused++);
      if (link) links.push(link);
      return true;
    });
    // The links grow only once they are all in, when refusing more can no longer help.
    for (const { transport } of links) transport.write(burst, () => {});
    return `${links.length} links opened, ${refused} refused`;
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
  protocols: 'Relay=4 FlowCtrl=2',
  about: 'ntor-v3 requests faster than they can be answered, for circuits that are never closed',
  prepare: besideExitDownload(async (stage) => {
    const { type, request } = startHandshake(loadPrimitives(), stage.relay, { congestionControl: true }, 31);
    const body = encodeCreate2({ type, data: request });
    return createCircuits(stage, {
      command: CellCommand.CREATE2,
      body,
      unanswered: UNANSWERED_HANDSHAKES,
      count: fillingCount(stage),
    });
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
      count: Math.max(LEAST_CREATES, CHURN_TURNS * keptOpen(stage)),
      keptOpen: keptOpen(stage),
    }),
  ),
};

function linkCount({ limitBytes }: Stage): number {
  return Math.min(Math.max(limitBytes / BYTES_PER_LINK, LEAST_LINKS), MOST_LINKS);
}

interface Creation {
  readonly command: number;
  readonly body: Buffer;
  /** These three are for all the links together. */
  readonly count: number;
  readonly unanswered: number;
  readonly keptOpen?: number;
}

/** With these a relay is close to refusing more. */
function keptOpen({ limitBytes }: Stage): number {
  return limitBytes / BYTES_PER_CIRCUIT / 3;
}

/** Most are refused for want of time, so this is twice what would fill the limit. */
function fillingCount({ limitBytes }: Stage): number {
  return Math.max(LEAST_CREATES, (2 * limitBytes) / BYTES_PER_CIRCUIT);
}

async function createCircuits(stage: Stage, plan: Creation): Promise<string> {
  const generator = stage.own(await Generator.start());
  const share = (total: number): number => Math.ceil(total / CREATING_LINKS);
  const reason = Buffer.of(DestroyReason.NONE);
  const tally = { created: 0, refused: 0, closed: 0 };
  await many(CREATING_LINKS, CREATING_LINKS, async () => {
    const link = await generator.connect(stage.relay);
    const [count, kept] = [share(plan.count), share(plan.keptOpen ?? plan.count)];
    let [sent, answered] = [0, 0];
    const waiting = new Set<number>();
    link.onFailure = () => {
      answered = count;
    };
    link.onCell = (id, command) => {
      if (id === 0) return;
      // A circuit that is closed later, to make room, has been answered already.
      const isAnswer = waiting.delete(id);
      if (isAnswer) answered++;
      if (command !== CellCommand.DESTROY) tally.created++;
      else tally[isAnswer ? 'refused' : 'closed']++;
    };
    for (; answered < count && !stage.timeUp.aborted; await delay(1)) {
      const until = Math.min(count, answered + share(plan.unanswered), sent + CREATES_PER_TURN);
      while (sent < until) {
        link.send(encodeCell(++sent | INITIATOR_BIT, plan.command, plan.body));
        waiting.add(sent | INITIATOR_BIT);
        if (sent > kept) link.send(encodeCell((sent - kept) | INITIATOR_BIT, CellCommand.DESTROY, reason));
      }
    }
  });
  return `${tally.created} circuits created, ${tally.refused} refused, ${tally.closed} closed`;
}
