import fc from 'fast-check';
import { expect, test } from 'vitest';
import { encodeDnsReply, parseDnsQuery } from '../../src/main/client/entry/dns-message.ts';
import { HTTP_CONNECT } from '../../src/main/client/entry/http-connect.ts';
import { NATD } from '../../src/main/client/entry/natd.ts';
import { SocksDialect } from '../../src/main/client/entry/socks.ts';
import { propertyRuns } from '../support/seeded.ts';

/** A valid message with a few bytes changed, cut short, or followed by noise. */
function damaged(...samples) {
  const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  const length = fc.option(fc.nat(60), { nil: undefined, freq: 2 });
  return fc.tuple(fc.constantFrom(...samples), changes, length, fc.uint8Array()).map(([sample, edits, end, noise]) => {
    const bytes = Buffer.from(sample, 'latin1');
    for (const [at, value] of edits) bytes[at % bytes.length] = value;
    return Buffer.concat([bytes.subarray(0, end), noise]);
  });
}

/** Every step that the input leads to when it arrives `chunk` bytes at a time. */
function stepsOf(dialect, input, chunk) {
  const steps = [];
  for (let start = 0, end = 0; ; ) {
    const step = dialect.read(input.subarray(start, end));
    if (step.is === 'incomplete') {
      if (end >= input.length) return steps;
      end += chunk;
      continue;
    }
    steps.push(step);
    if (step.is !== 'negotiation') return steps;
    start += step.used;
  }
}

test.each([
  [
    'SOCKS',
    () => new SocksDialect({}),
    damaged(
      '\x04\x01\x00\x50\x00\x00\x00\x01user\0example.com\0',
      '\x05\x01\x02\x01\x01a\x01b\x05\x01\x00\x03\x03a.b\x00\x50',
      `\x05\x01\x00\x05\xf1\x00\x04${'\x01'.repeat(18)}`,
    ),
  ],
  [
    'HTTP',
    () => HTTP_CONNECT,
    damaged('CONNECT a.b:80 HTTP/1.1\r\nHost: [::1]\r\n\r\n', 'GET / HTTP/1.0\nHost: a\n\n'),
  ],
  ['natd', () => NATD, damaged('[DEST 192.0.2.1 80]\n', '[DEST 255.255.255.255 65535]\n')],
])('%s never throws, and reads the same however the bytes arrive', (_, create, inputs) => {
  const property = fc.property(inputs, fc.integer({ min: 1, max: 9 }), (input, chunk) => {
    expect(stepsOf(create(), input, chunk)).toEqual(stepsOf(create(), input, input.length + 1));
  });
  fc.assert(property, propertyRuns());
});

test('the refusal of a DNS query is no longer than the query, and is never itself answered', () => {
  const property = fc.property(damaged('ab\x01\0\0\x01\0\0\0\0\0\0\x07example\x03com\0\0\x01\0\x01'), (datagram) => {
    const query = parseDnsQuery(datagram);
    if (!query) return;
    const reply = encodeDnsReply(query, 2);
    expect(reply.length).toBeLessThanOrEqual(datagram.length);
    expect(parseDnsQuery(reply)).toBeUndefined();
  });
  fc.assert(property, propertyRuns());
});
