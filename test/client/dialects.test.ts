import { describe, expect, test } from 'vitest';
import { encodeDnsReply, parseDnsQuery } from '../../src/main/client/entry/dns-message.ts';
import { HTTP_CONNECT } from '../../src/main/client/entry/http-connect.ts';
import { SocksDialect } from '../../src/main/client/entry/socks.ts';
import { StreamFailure } from '../../src/main/client/streams/failure.ts';
import { parseReverseName } from '../../src/main/client/streams/host-names.ts';
import { DnsCode } from '../../src/shared/dns/message.ts';

const bytes = (text) => Buffer.from(text, 'latin1');

/** Gives each message in turn, and returns the last step with every reply so far. */
function socks(messages, settings = {}) {
  const dialect = new SocksDialect(settings);
  const steps = messages.map((message) => dialect.read(bytes(message)));
  return { ...steps.at(-1), dialect, replies: steps.flatMap(({ reply }) => reply?.toString('hex') ?? []) };
}

describe('SOCKS', () => {
  test('version 4 gives an address, and 4a a name', () => {
    expect(socks(['\x04\x01\x00\x50\xc0\x00\x02\x01me\0']).request).toEqual({
      protocol: 'socks4',
      command: 'connect',
      host: '192.0.2.1',
      port: 80,
      credentials: { username: 'me', password: '' },
    });
    const { request, used, dialect } = socks(['\x04\xf0\x00\x00\x00\x00\x00\x07\0example.com\0more']);
    expect([request.command, request.host, used]).toEqual(['resolve', 'example.com', 21]);
    expect(dialect.success({ type: 'address', value: '192.0.2.1' }).toString('hex')).toBe('005a0000c0000201');
  });

  test('version 5 prefers a password, unless told not to', () => {
    const { request, replies } = socks(['\x05\x02\x00\x02', '\x01\x01a\x00', '\x05\x01\x00\x03\x01x\x01\xbb']);
    expect(replies).toEqual(['0502', '0100']);
    expect(request).toMatchObject({ host: 'x', port: 443, credentials: { username: 'a', password: '' } });
    expect(socks(['\x05\x02\x00\x02'], { prefersNoAuth: true }).replies).toEqual(['0500']);
  });

  test.each([
    ['no method in common', ['\x05\x01\x01'], '05ff'],
    ['a request in place of the password', ['\x05\x01\x02', '\x05\x01'], '05010001000000000000'],
    ['BIND', ['\x05\x01\x00', '\x05\x02\x00\x01\0\0\0\0\0\0'], '05070001000000000000'],
    ['an unknown address type', ['\x05\x01\x00', '\x05\x01\x00\x09'], '05080001000000000000'],
    ['an unknown extension', ['\x05\x01\x02', '\x01\x09<torS0X>1\x00'], '0101'],
    ['RESOLVE_PTR in version 4', ['\x04\xf1\0\0\x01\x02\x03\x04\0'], '005b000000000000'],
  ])('refuses %s', (_, messages, reply) => {
    const { is, replies } = socks(messages);
    expect([is, replies.at(-1)]).toEqual(['refusal', reply]);
  });

  test('tells a browser that it is not an HTTP proxy', () => {
    expect(socks(['GET / HTTP/1.1']).reply.toString()).toMatch(/^HTTP\/1.0 501 .*not an HTTP proxy/s);
  });

  test('sends the onion codes only with ExtendedErrors', () => {
    const code = (extendedErrors) =>
      socks(['\x05\x01\x00'], { extendedErrors }).dialect.failure(new StreamFailure('onion-not-found'))[1];
    expect([code(true), code(false)]).toEqual([0xf0, 0x04]);
  });
});

describe('HTTP CONNECT', () => {
  const read = (text) => HTTP_CONNECT.read(bytes(text));

  test('gives the target and the isolation headers, and leaves what follows', () => {
    const head = 'CONNECT [::1]:443 HTTP/1.1\r\nproxy-authorization: Basic eA==\r\nTor-Stream-Isolation: 7\r\n\r\n';
    const { request, used } = read(`${head}early`);
    expect(request).toMatchObject({ host: '[::1]', port: 443, credentials: { username: 'Basic eA==', password: '7' } });
    expect(used).toBe(head.length);
  });

  test.each([
    ['CONNECT example.com HTTP/1.1', /^HTTP\/1.0 400/],
    ['CONNECT example.com:65536 HTTP/1.1', /^HTTP\/1.0 400/],
    ['GET / HTTP/1.1\r\nHost: localhost:9080', /^HTTP\/1.0 405/],
    ['GET / HTTP/1.1\r\nHost: rebound.example', /^$/],
  ])('refuses %j', (head, reply) => {
    expect(read(`${head}\r\n\r\n`).reply.toString()).toMatch(reply);
  });
});

describe('DNS messages', () => {
  const query = (question, flags = '\x01\x00') => parseDnsQuery(bytes(`ab${flags}\0\x01\0\0\0\0\0\0${question}`));

  test('an answer repeats the question as it was asked', () => {
    const asked = query('\x01X\x03org\0\0\x01\0\x01');
    expect(asked.question).toEqual({ name: 'X.org', type: 'A' });
    expect(encodeDnsReply(asked, DnsCode.OK, { type: 'address', value: '192.0.2.1' }).toString('hex')).toBe(
      '6162818000010001000000000158036f72670000010001c00c000100010000003c0004c0000201',
    );
  });

  test('other types, pointers and responses get no look-up', () => {
    expect(query('\x01x\0\0\x0f\0\x01').question).toBe(DnsCode.NOT_IMPLEMENTED);
    expect(query('\xc0\x0c\0\x01\0\x01').question).toBe(DnsCode.MALFORMED);
    expect(query('\x01x\0\0\x01\0\x01', '\x81\x00')).toBeUndefined();
  });

  test('reverse names stand for addresses', () => {
    expect(parseReverseName('1.2.0.192.in-addr.arpa')).toBe('192.0.2.1');
    expect(parseReverseName(`1.${'0.'.repeat(27)}1.0.0.2.ip6.arpa.`)).toBe('2001::1');
    expect(parseReverseName('2.0.192.in-addr.arpa')).toBeUndefined();
  });
});
