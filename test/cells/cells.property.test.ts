import fc from 'fast-check';
import { expect, test } from 'vitest';
import { fromBase32, fromBase64, fromHex, toBase32, toBase64, toHex } from '../../src/shared/bytes/encoding.ts';
import * as create from '../../src/shared/cells/create-cells.ts';
import * as flow from '../../src/shared/cells/flow-messages.ts';
import * as link from '../../src/shared/cells/link-cells.ts';
import * as padding from '../../src/shared/cells/padding-messages.ts';
import * as stream from '../../src/shared/cells/stream-messages.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { Framer } from '../../src/shared/link/framer.ts';
import { ipFromBytes, parseIp } from '../../src/shared/policy/address.ts';
import { propertyRuns } from '../support/seeded.ts';

const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength }).map((array) => Buffer.from(array));
const nonZero = (length) => bytes(length).filter((value) => value.some(Boolean));
const ip = (length) => nonZero(length).map(ipFromBytes);
const anyIp = fc.oneof(ip(4), ip(16));
const u16 = fc.integer({ min: 1, max: 0xffff });
const u32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const record = (fields) => fc.record(fields, { noNullPrototype: true });
const skin = record({ type: u16, data: bytes(0, 300) });
const target = record({
  rsaId: nonZero(20),
  ed25519Id: nonZero(32),
  orPorts: fc.tuple(record({ host: ip(4), port: u16 }), record({ host: ip(16), port: u16 })),
});

const CODECS = [
  ['VERSIONS', link.encodeVersions, link.parseVersions, fc.array(u16)],
  [
    'NETINFO',
    link.encodeNetinfo,
    link.parseNetinfo,
    record({ time: u32, yourAddress: anyIp, myAddresses: fc.array(anyIp) }),
  ],
  [
    'PADDING_NEGOTIATE',
    link.encodePaddingNegotiate,
    link.parsePaddingNegotiate,
    record({ start: fc.boolean(), lowMs: u16, highMs: u16 }),
  ],
  [
    'AUTH_CHALLENGE',
    ([method]) => link.encodeAuthChallenge(Buffer.alloc(32), method),
    link.parseAuthChallenge,
    fc.tuple(u16),
  ],
  ['CREATE2', create.encodeCreate2, create.parseCreate2, skin],
  ['CREATED2', create.encodeCreated2, create.parseCreated2, bytes(0, 300)],
  ['EXTEND2', create.encodeExtend2, create.parseExtend2, record({ target, skin })],
  [
    'BEGIN',
    stream.encodeBegin,
    stream.parseBegin,
    record({ host: fc.oneof(anyIp, fc.domain(), fc.constant('')), port: u16, flags: u32 }),
  ],
  ['CONNECTED', stream.encodeConnected, stream.parseConnected, record({ address: anyIp, ttl: u32 })],
  [
    'END',
    ({ reason, refused }) => stream.encodeEnd(reason, refused),
    stream.parseEnd,
    record({ reason: fc.constant(4), refused: record({ address: anyIp, ttl: u32 }) }),
  ],
  ['RESOLVE', stream.encodeResolve, stream.parseResolve, fc.domain()],
  [
    'RESOLVED',
    stream.encodeResolved,
    stream.parseResolved,
    fc.array(
      fc.oneof(
        record({ kind: fc.constant('address'), value: anyIp, ttl: u32 }),
        record({ kind: fc.constantFrom('transient', 'permanent') }),
      ),
    ),
  ],
  ['SENDME', flow.encodeSendme, flow.parseSendme, bytes(16, 20)],
  ['XON', flow.encodeXon, flow.parseXon, u32],
  [
    'CONFLUX_LINK',
    flow.encodeConfluxLink,
    flow.parseConfluxLink,
    record({ nonce: bytes(32), lastSent: fc.maxSafeNat(), lastReceived: fc.maxSafeNat(), ux: fc.nat(4) }),
  ],
  ['CONFLUX_SWITCH', flow.encodeConfluxSwitch, flow.parseConfluxSwitch, u32],
  [
    'a padding machine request',
    padding.encodeMachineRequest,
    padding.parseMachineRequest,
    record({ start: fc.boolean(), machine: fc.nat(255), counter: u32 }),
  ],
];

test.each(CODECS)(
  '%s survives a round trip, and damage to it is at worst a PeerError',
  (_name, encode, parse, values) => {
    const damage = fc.tuple(fc.nat(), fc.nat(), fc.nat(255), bytes(0, 509));
    fc.assert(
      fc.property(values, damage, (value, [cut, at, byte, noise]) => {
        const body = encode(value);
        expect(parse(body)).toEqual(value);
        const changed = Buffer.from(body);
        changed[at % (body.length || 1)] = byte;
        for (const damaged of [body.subarray(0, cut % (body.length + 1)), changed, noise]) {
          try {
            parse(damaged);
          } catch (error) {
            expect(error).toBeInstanceOf(PeerError);
          }
        }
      }),
      propertyRuns(60),
    );
  },
);

test('text encodings survive a round trip, and refuse a stray character', () => {
  fc.assert(
    fc.property(bytes(0, 70), anyIp, (value, address) => {
      for (const [encode, decode] of [
        [toHex, fromHex],
        [toBase64, fromBase64],
        [toBase32, fromBase32],
      ]) {
        expect([decode(encode(value)), decode(`${encode(value)}!`), decode(encode(value), value.length + 1)]).toEqual([
          value,
          undefined,
          undefined,
        ]);
      }
      expect([parseIp(address), parseIp(`${address}.`)]).toEqual([address, undefined]);
    }),
    propertyRuns(),
  );
});

test('the framer yields the same cells however the bytes are cut', () => {
  const cell = fc.tuple(fc.constantFrom(0, 3, 7, 128, 200), bytes(0, 509), fc.nat(3));
  fc.assert(
    fc.property(
      fc.constantFrom(2, 4),
      fc.array(cell),
      fc.array(fc.integer({ min: 1, max: 1500 }), { minLength: 1 }),
      (idBytes, parts, cuts) => {
        const cells = parts.map(([command, body, times]) =>
          link.encodeLinkCell(
            idBytes,
            command,
            link.isVariableLength(command) ? Buffer.concat(Array(times).fill(body)) : body,
          ),
        );
        const framed = [];
        const charges = [];
        const account = { charge: (count) => charges.push(count), release: (count) => charges.push(-count) };
        const framer = new Framer(
          { idBytes, cell: (source, at, length) => framed.push(Buffer.from(source.subarray(at, at + length))) },
          account,
        );
        for (let rest = Buffer.concat(cells), turn = 0; rest.length > 0; turn++) {
          const length = Math.min(cuts[turn % cuts.length], rest.length);
          framer.feed(rest, length);
          rest = rest.subarray(length);
        }
        framer.clear();
        expect(framed.map(toHex)).toEqual(cells.map(toHex));
        expect(charges.reduce((sum, count) => sum + count, 0)).toBe(0);
      },
    ),
    propertyRuns(100),
  );
});
