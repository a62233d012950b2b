import { createPublicKey, randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { connect as connectTls, createSecureContext, type TLSSocket } from 'node:tls';
import { NO_BYTES } from '../../../shared/bytes/encoding.ts';
import { Reader } from '../../../shared/bytes/reader.ts';
import { Writer } from '../../../shared/bytes/writer.ts';
import { CellCommand } from '../../../shared/cells/constants.ts';
import { FAST_REQUEST_BYTES } from '../../../shared/cells/create-cells.ts';
import { encodeLinkCell, encodeNetinfo, encodeVersions } from '../../../shared/cells/link-cells.ts';
import { der, derInteger, Tag } from '../../../shared/crypto/der.ts';
import { CertType } from '../../../shared/crypto/ed-cert.ts';
import { generateRsaKey } from '../../../shared/crypto/rsa.ts';
import { buildX509 } from '../../../shared/crypto/x509.ts';
import { DAY_MS } from '../../../shared/util/time.ts';
import { Generator } from '../load/generator.ts';
import { throwawayCredentials } from '../load/identities.ts';
import { many } from '../load/patterns.ts';
import { encodeCell } from '../load/raw-link.ts';
import { LOOPBACK } from '../ports.ts';
import { formatNumber } from '../report/statistics.ts';
import { startCpuClock } from '../usage.ts';
import { besideExitDownload } from './download.ts';
import { mebibytes, repeat, type Scenario, type Stage, SUSTAIN_MS } from './scenario.ts';

// Loads that cost the peer little, and are meant to cost the relay's main thread much.

const VERSIONS = encodeLinkCell(2, CellCommand.VERSIONS, encodeVersions([4, 5]));
const CERTS = { exponentBytes: 64_000, cells: 5, gapMs: 200 };
const PADDING = { links: 8, writeBytes: 63_000, redialMs: 100 };
const IDS = { count: 30_000, atOnce: 256, sharedBits: 14 };
/** Chosen ids may cost this many times what others do, which leaves room for noise. */
const MOST_COST_RATIO = 2;
const INITIATOR_BIT = 1 << 31;

export const COSTLY_CERTS: Scenario = {
  name: 'costly-certs',
  about: `CERTS cells, before any authentication, whose RSA key has an exponent of ${CERTS.exponentBytes} bytes`,
  limitMiB: 64,
  prepare: besideExitDownload(async (stage) => {
    const cell = encodeLinkCell(4, CellCommand.CERTS, await costlyCerts());
    const dial = tlsDialler(stage);
    const cpuUsed = startCpuClock(stage.pid);
    const refused = await repeat(stage, CERTS.cells, 1, async () => {
      const socket = dial();
      socket.write(Buffer.concat([VERSIONS, cell]));
      await Promise.all([closed(socket), delay(CERTS.gapMs)]);
      return true;
    });
    return `${refused} cells refused, in ${formatNumber(1000 * cpuUsed().all)} ms of CPU with all else`;
  }),
};

export const PADDING_FLOOD: Scenario = {
  name: 'padding-flood',
  about: `${PADDING.links} links send empty VPADDING cells without pause: first within their handshake, then after it`,
  limitMiB: 64,
  prepare: besideExitDownload(async (stage) => {
    const flood = Buffer.alloc(PADDING.writeBytes, encodeLinkCell(4, CellCommand.VPADDING, NO_BYTES));
    const netinfo = encodeNetinfo({ time: 0, yourAddress: LOOPBACK, myAddresses: [] });
    const dial = tlsDialler(stage);
    const tally = { bytes: 0, links: 0 };
    const pour = (greeting: Buffer, until: AbortSignal): Promise<unknown> =>
      many(PADDING.links, PADDING.links, async () => {
        for (; !until.aborted; await delay(PADDING.redialMs)) {
          const socket = dial();
          tally.links++;
          socket.write(greeting);
          while (!until.aborted && !(await new Promise((done) => socket.write(flood, done)))) {
            tally.bytes += flood.length;
            // A write that the system takes at once would otherwise keep this loop from every other event.
            await new Promise(setImmediate);
          }
          socket.destroy();
        }
      });
    void pour(VERSIONS, AbortSignal.timeout(SUSTAIN_MS / 2));
    await delay(SUSTAIN_MS / 2);
    void pour(Buffer.concat([VERSIONS, encodeLinkCell(4, CellCommand.NETINFO, netinfo)]), stage.timeUp);
    await delay(SUSTAIN_MS / 2);
    return () => ({ load: `${mebibytes(tally.bytes)} sent on ${tally.links} links` });
  }),
};

export const COLLIDING_IDS: Scenario = {
  name: 'colliding-ids',
  about: `${IDS.count} circuits on one link, with ids that collide in V8's hash of integers, after as many with plain ids`,
  limitMiB: 512,
  prepare: besideExitDownload(async (stage) => {
    const generator = stage.own(await Generator.start());
    const plainIds = Array.from({ length: IDS.count }, (_, index) => (index + 1) | INITIATOR_BIT);
    const plain = await costOfCreates(stage, generator, plainIds);
    const chosen = await costOfCreates(stage, generator, collidingIds(IDS.count));
    return () => ({
      load: `${formatNumber(chosen)} µs a cell, against ${formatNumber(plain)}`,
      isUnfair: chosen > MOST_COST_RATIO * plain,
    });
  }),
};

/** Ids of an initiator whose hashes end in the same bits. Each step of V8's `ComputeUnseededHash` is undone in turn. */
export function collidingIds(count: number): number[] {
  const unshift = (value: number, bits: number): number => {
    let result = value;
    for (let shift = bits; shift < 32; shift += bits) result ^= value >>> shift;
    return result;
  };
  // Each step of Newton's method doubles the bits that are right in an odd number's inverse.
  const divide = (value: number, odd: number): number => {
    let inverse = odd;
    for (let step = 0; step < 4; step++) inverse = Math.imul(inverse, 2 - Math.imul(odd, inverse));
    return Math.imul(value, inverse);
  };
  const ids: number[] = [];
  for (let high = 0; ids.length < count; high++) {
    const mixed = unshift(divide(unshift(divide(unshift(high << IDS.sharedBits, 16), 2057), 4), 5), 12);
    const id = divide(mixed + 1, 2 ** 15 - 1);
    if (id < 0) ids.push(id);
  }
  return ids;
}

/** The main thread's CPU for each CREATE_FAST, in µs. The circuits stay open. */
async function costOfCreates(stage: Stage, generator: Generator, ids: readonly number[]): Promise<number> {
  const link = await generator.connect(stage.relay);
  const body = randomBytes(FAST_REQUEST_BYTES);
  const waiting: (() => void)[] = [];
  link.onCell = (id) => id !== 0 && waiting.shift()?.();
  const cpuUsed = startCpuClock(stage.pid);
  const answered = await repeat(stage, ids.length, IDS.atOnce, (index) => {
    link.send(encodeCell(ids[index] as number, CellCommand.CREATE_FAST, body));
    return new Promise((resolve) => waiting.push(() => resolve(true)));
  });
  if (answered === 0) throw new Error('the relay answered no CREATE_FAST');
  return (1e6 * cpuUsed().main) / answered;
}

/** An initiator's CERTS that is right but for the key in its RSA identity certificate. */
async function costlyCerts(): Promise<Buffer> {
  const [{ initiatorCerts }, signer] = await Promise.all([throwawayCredentials(), generateRsaKey()]);
  const numbers = [128, CERTS.exponentBytes].map((bytes) => derInteger(Buffer.alloc(bytes, 0xff)));
  const key = createPublicKey({ key: der(Tag.SEQUENCE, ...numbers), format: 'der', type: 'pkcs1' });
  const name = 'www.example.net';
  const costly = buildX509({ name, key }, { name, key: signer }, Date.now(), 30 * DAY_MS);
  const reader = new Reader(initiatorCerts);
  const writer = new Writer().u8(reader.u8());
  while (reader.remaining > 0) {
    const [type, encoded] = [reader.u8(), reader.take(reader.u16())];
    writer.u8(type).sized16(type === CertType.RSA_IDENTITY ? costly : encoded);
  }
  return writer.finish();
}

/** Its connections drop whatever the relay sends, and are closed with the stage. */
function tlsDialler({ own, relay }: Stage): () => TLSSocket {
  const [to = { port: 0 }] = relay.orPorts;
  const secureContext = createSecureContext({ ca: [] });
  return () => {
    const socket = connectTls({ ...to, secureContext, rejectUnauthorized: false });
    own({ close: () => socket.destroy() });
    return socket.on('error', () => {}).resume();
  };
}

function closed(socket: TLSSocket): Promise<unknown> {
  return new Promise((resolve) => socket.on('close', resolve));
}
