import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseMethod } from '../../src/main/link/pluggable/transport-report.ts';
import { OperatorError, PeerError } from '../../src/shared/errors.ts';
import { parseBridgeLine } from '../../src/shared/options/bridges.ts';
import { parseIp } from '../../src/shared/policy/address.ts';
import { ProxyHandshake } from '../../src/shared/proxy/handshake.ts';
import {
  haproxy,
  httpConnect,
  MAX_HTTP_HEAD_BYTES,
  socks4,
  socks5,
  transportSocks,
} from '../../src/shared/proxy/protocols.ts';
import { propertyRuns } from '../support/seeded.ts';

const V4 = { host: '192.0.2.1', port: 443 };
const V6 = { host: '2001:db8::1', port: 443 };
const LOGIN = { username: Buffer.from('u'), password: Buffer.from('pw') };
const CONNECT5 = '\x05\x01\0\x01\xc0\0\x02\x01\x01\xbb';
const GRANTED5 = '\x05\0\0\x01\0\0\0\0\0\0';

/** Each is a handshake, a proxy's good answers, and all that we send. */
const EXCHANGES = [
  [() => socks4(V4), '\0\x5a\0\0\0\0\0\0', '\x04\x01\x01\xbb\xc0\0\x02\x01\0'],
  [() => transportSocks('socks4', V4, 'a=b'), '\0\x5a\0\0\0\0\0\0', '\x04\x01\x01\xbb\xc0\0\x02\x01a=b\0'],
  [() => socks5(V4), '\x05\0\x05\0\0\x03\x02ab\0\0', `\x05\x01\0${CONNECT5}`],
  [() => socks5(V4, LOGIN), `\x05\x02\x01\0${GRANTED5}`, `\x05\x02\0\x02\x01\x01u\x02pw${CONNECT5}`],
  [
    () => socks5(V6, LOGIN),
    `\x05\0\x05\0\0\x04${'\0'.repeat(18)}`,
    `\x05\x02\0\x02\x05\x01\0\x04\x20\x01\x0d\xb8${'\0'.repeat(11)}\x01\x01\xbb`,
  ],
  [
    () => transportSocks('socks5', V4, 'a=b'),
    `\x05\x02\x01\0${GRANTED5}`,
    `\x05\x02\0\x02\x01\x03a=b\x01\0${CONNECT5}`,
  ],
  [
    () => transportSocks('socks5', V4, `${'a'.repeat(255)}=b`),
    `\x05\x02\x01\0${GRANTED5}`,
    `\x05\x02\0\x02\x01\xff${'a'.repeat(255)}\x02=b${CONNECT5}`,
  ],
  [() => httpConnect(V6), 'HTTP/1.0 200 OK\r\n\r\n', 'CONNECT [2001:db8::1]:443 HTTP/1.0\r\n\r\n'],
  [
    () => httpConnect(V4, 'u:pw'),
    'HTTP/1.1 200 OK\r\nVia: x\r\n\r\n',
    'CONNECT 192.0.2.1:443 HTTP/1.1\r\nHost: 192.0.2.1:443\r\nProxy-Authorization: Basic dTpwdw==\r\n\r\n',
  ],
  [() => haproxy(V4), '', 'PROXY TCP4 0.0.0.0 192.0.2.1 0 443\r\n'],
  [() => haproxy(V6), '', 'PROXY TCP6 :: 2001:db8::1 0 443\r\n'],
];

/** Gives what was sent and whether it is done, or the fault. */
function run(steps, answers, pieceBytes = answers.length) {
  const handshake = new ProxyHandshake(steps);
  const bytes = Buffer.from(answers, 'latin1');
  try {
    let sent = handshake.receive(Buffer.alloc(0)).toString('latin1');
    for (let at = 0; at < bytes.length; at += pieceBytes)
      sent += handshake.receive(bytes.subarray(at, at + pieceBytes)).toString('latin1');
    return { sent, isDone: handshake.isDone };
  } catch (error) {
    expect(error).toBeInstanceOf(PeerError);
    return { fault: error.message };
  }
}

test('each handshake sends what tor does, and ends with the last byte of the answer, however that is cut up', () => {
  for (const [steps, answers, sent] of EXCHANGES) {
    for (const pieceBytes of [1, 3, 100]) expect(run(steps(), answers, pieceBytes)).toEqual({ sent, isDone: true });
    for (let length = 0; length < answers.length; length++)
      expect(run(steps(), answers.slice(0, length)).isDone).toBe(false);
    expect(run(steps(), `${answers}x`)).toEqual({ fault: 'it sent more than its answer' });
  }
});

test('a damaged answer gives one outcome however it is cut up, and a fault repeats none of it', () => {
  const damage = fc.tuple(
    fc.constantFrom(...EXCHANGES),
    fc.nat(30),
    fc.nat(3),
    fc.uint8Array({ maxLength: 4 }),
    fc.nat(6),
  );
  const check = ([[steps, answers], at, removed, added, piece]) => {
    const damaged = `${answers.slice(0, at)}${String.fromCharCode(...added)}${answers.slice(at + removed)}SECRET`;
    const outcome = run(steps(), damaged);
    expect(run(steps(), damaged, piece + 1)).toEqual(outcome);
    expect(outcome.fault ?? '').toMatch(/^[ -~]{0,80}$/);
    expect(outcome.fault ?? '').not.toMatch(/SECRET/);
  };
  fc.assert(fc.property(damage, check), propertyRuns());
});

test.each([
  [() => socks4(V4), '\0\x5b', 'it refused, with SOCKS4 code 91'],
  [() => socks4(V6), '', 'SOCKS4 cannot reach an IPv6 address'],
  [() => socks5(V4), '\x05\xff', 'it wants credentials, and we have none for it'],
  [() => socks5(V4), '\x05\x02', 'it wants credentials, and we have none for it'],
  [() => socks5(V4, LOGIN), '\x05\x02\x01\x01', 'it did not accept our credentials'],
  [() => socks5(V4), '\x05\0\x05\x05', 'it answered "connection refused"'],
  [() => socks5(V4), 'HTTP/1.0 400', 'its answer is not SOCKS5'],
  [() => httpConnect(V4, 'u:pw'), 'HTTP/1.1 407 Not u:pw', 'it did not accept our credentials'],
  [() => httpConnect(V4), 'HTTP/1.1 403 No', 'it refused, with HTTP status 403'],
  [() => httpConnect(V4), `HTTP/1.1 200 ${'x'.repeat(MAX_HTTP_HEAD_BYTES)}`, 'its answer is over 8192 bytes'],
])('refusal %# is named', (steps, answers, fault) => {
  expect(run(steps(), answers)).toEqual({ fault });
});

const WORDS = ['obfs4', 'socks4', 'socks5', '127.0.0.1:1', '[::1]:2', 'a.b:1', '127.0.0.1:0', 'A'.repeat(40), 'k=v;'];
const words = fc.array(fc.oneof({ arbitrary: fc.constantFrom(...WORDS), weight: 5 }, fc.string()), { maxLength: 4 });

test("a transport's method is an IP address, a port and a kind of SOCKS, or nothing", () => {
  const check = (given) => {
    const method = parseMethod('client', ['name', ...given]);
    if (!method) return;
    expect(method.protocol).toMatch(/^socks[45]$/);
    expect(parseIp(method.endpoint.host)).toBe(method.endpoint.host);
    expect(method.endpoint.port).toBeGreaterThan(0);
  };
  fc.assert(fc.property(words, check), propertyRuns());
});

test('a Bridge line has an IP address, or is refused without being quoted', () => {
  const check = (given) => {
    try {
      const { host } = parseBridgeLine(given.join(' ')).address;
      expect(parseIp(host)).toBe(host);
    } catch (error) {
      expect(error).toBeInstanceOf(OperatorError);
      expect(WORDS.filter((word) => error.message.includes(word))).toEqual([]);
    }
  };
  fc.assert(fc.property(words, check), propertyRuns());
});
