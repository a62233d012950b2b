import { describe, expect, test } from 'vitest';
import { CircuitIds } from '../../src/main/link/circuit-ids.ts';
import { CellCommand } from '../../src/shared/cells/constants.ts';
import { encodeAuthChallenge, encodeLinkCell } from '../../src/shared/cells/link-cells.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { Framer } from '../../src/shared/link/framer.ts';
import { LinkHandshake, WrongIdentity } from '../../src/shared/link/handshake.ts';
import { freshLinkCredentials } from '../support/link-keys.ts';

const { VERSIONS, CERTS, AUTH_CHALLENGE, AUTHENTICATE, NETINFO, PADDING, VPADDING } = CellCommand;
const [ALICE, BOB, EVE] = await Promise.all([1, 2, 3].map(() => freshLinkCredentials()));
const tlsWith = (secret) => ({
  certificate: () => BOB.tlsCertDer,
  exportKeyingMaterial: (length) => Buffer.alloc(length, secret),
});

/** Runs a handshake from Alice to Bob. `tamper` may replace each cell with a list of others. */
function shake({
  own = ALICE,
  expected = BOB.identity,
  versions,
  responder = BOB,
  secrets = [1, 1],
  tamper = () => undefined,
} = {}) {
  const ends = [
    {
      role: { is: 'initiator', own: own ?? undefined, expected },
      peerAddress: '192.0.2.2',
      ownAddresses: ['192.0.2.1'],
      versions,
    },
    { role: { is: 'responder', own: responder }, peerAddress: '192.0.2.1', ownAddresses: ['192.0.2.2', '2001:db8::2'] },
  ].map((setting, index) => new LinkHandshake({ ...setting, tls: tlsWith(secrets[index]) }));
  for (const index of [0, 1, 0]) {
    const to = ends[1 - index];
    const receiver = {
      get idBytes() {
        return to.idBytes;
      },
      cell(bytes, at, length) {
        const cell = bytes.subarray(at, at + length);
        for (const sent of tamper(cell[to.idBytes], cell, index === 0 ? 'initiator' : 'responder') ?? [cell])
          to.receive(sent, Date.now());
        return true;
      },
    };
    const bytes = ends[index].takeOutgoing();
    new Framer(receiver, { charge() {}, release() {} }).feed(bytes, bytes.length);
  }
  return ends.map(({ result }) => result);
}

const replacing = (from, wanted, replace) => ({
  tamper: (command, cell, sender) => (sender === from && command === wanted ? replace(cell) : undefined),
});

describe('a link handshake', () => {
  test.each([
    [[3], 3],
    [[3, 4], 4],
    [[1, 4, 5, 6], 5],
  ])('offering %j agrees on %i, and proves both identities', (versions, version) => {
    const [alice, bob] = shake({ versions });
    expect(alice).toMatchObject({
      version,
      peer: BOB.identity,
      netinfo: { yourAddress: '192.0.2.1', myAddresses: ['192.0.2.2', '2001:db8::2'] },
    });
    expect(bob).toMatchObject({ version, peer: ALICE.identity, netinfo: { myAddresses: ['192.0.2.1'] } });
  });

  test('from a client gives away no identity, time or address', () => {
    expect(shake({ own: null })[1]).toEqual({
      version: 5,
      peer: undefined,
      netinfo: { time: 0, yourAddress: '192.0.2.2', myAddresses: [] },
    });
  });

  test('takes CERTS without AUTHENTICATE to be a client', () => {
    expect(shake(replacing('initiator', AUTHENTICATE, () => []))[1].peer).toBeUndefined();
  });

  test('lets VPADDING come before VERSIONS', () => {
    expect(
      shake({
        own: null,
        ...replacing('initiator', VERSIONS, (cell) => [encodeLinkCell(2, VPADDING, Buffer.alloc(9)), cell]),
      })[1].version,
    ).toBe(5);
  });

  test.each(['initiator', 'responder'])('ignores a second VERSIONS from the %s', (from) => {
    const again = encodeLinkCell(4, VERSIONS, Buffer.of(0, 3));
    const ends = shake({ own: null, ...replacing(from, VERSIONS, (cell) => [cell, again]) });
    expect(ends.map(({ version }) => version)).toEqual([5, 5]);
  });

  test.each([['rsaId'], ['ed25519Id']])('fails if the responder has another %s', (key) => {
    expect(() => shake({ expected: { ...BOB.identity, [key]: EVE.identity[key] } })).toThrow(WrongIdentity);
  });

  test.each([
    ['no version in common', { versions: [1, 2] }, 'no link protocol in common'],
    ['certificates for another TLS key', { responder: EVE, expected: EVE.identity }, 'another TLS certificate'],
    ['AUTHENTICATE from another TLS session', { secrets: [1, 2] }, 'another connection'],
    ['a second CERTS', replacing('initiator', CERTS, (cell) => [cell, cell]), 'unexpected CERTS'],
    ['AUTHENTICATE without CERTS', replacing('initiator', CERTS, () => []), 'unexpected AUTHENTICATE'],
    ['a responder without CERTS', replacing('responder', CERTS, () => []), 'unexpected AUTH_CHALLENGE'],
    [
      'PADDING before NETINFO',
      replacing('initiator', NETINFO, () => [encodeLinkCell(4, PADDING, Buffer.alloc(0))]),
      'unexpected PADDING',
    ],
    ['a circuit id', replacing('initiator', CERTS, (cell) => [cell.fill(1, 0, 1)]), 'has a circuit id'],
    [
      'VERSIONS of odd length',
      replacing('initiator', VERSIONS, () => [encodeLinkCell(2, VERSIONS, Buffer.of(0, 5, 0))]),
      'odd length',
    ],
  ])('fails with %s', (_name, setting, message) => {
    expect(() => shake(setting)).toThrow(
      expect.objectContaining({ constructor: PeerError, message: expect.stringContaining(message) }),
    );
  });

  test('tor#40874: never uses authentication method 1', () => {
    expect(() => shake(replacing('initiator', AUTHENTICATE, (cell) => [cell.fill(1, 8, 9)]))).toThrow(
      'unsupported authentication method 1',
    );
    const offer = encodeLinkCell(4, AUTH_CHALLENGE, encodeAuthChallenge(Buffer.alloc(32), 1));
    expect(shake(replacing('responder', AUTH_CHALLENGE, () => [offer])).map(({ peer }) => peer)).toEqual([
      BOB.identity,
      undefined,
    ]);
  });
});

describe('circuit ids', () => {
  const [lower, higher] = [ALICE.identity, BOB.identity].sort((a, b) => a.rsaDer.compare(b.rsaDer));
  const choose = (ids) => ids.choose(() => false) >>> 0;

  test('on link 4 and up, the initiator sets the top bit whatever its key', () => {
    const [initiator, responder] = [new CircuitIds(4, true, lower, higher), new CircuitIds(4, false, higher, lower)];
    expect([choose(initiator) >>> 31, choose(responder) >>> 31]).toEqual([1, 0]);
    expect([responder.isPeers(choose(initiator) | 0), responder.isPeers(choose(responder))]).toEqual([true, false]);
  });

  test('on link 3, the higher key sets it, and a client may use any id', () => {
    expect([
      choose(new CircuitIds(3, true, lower, higher)) >>> 15,
      choose(new CircuitIds(3, false, higher, lower)) >>> 15,
    ]).toEqual([0, 1]);
    expect([1, 0x8001].map((id) => new CircuitIds(3, false, lower, undefined).isPeers(id))).toEqual([true, true]);
  });

  test('run out rather than repeat', () => {
    expect(new CircuitIds(5, true, lower, higher).choose(() => true)).toBeUndefined();
  });
});
