import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseResolvConf } from '../../src/main/relay/dns/resolv-conf.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import { DnsType, encodeName, encodeQuery, parseResponse, readAnswers } from '../../src/shared/dns/message.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { ipToBytes, parseIp } from '../../src/shared/policy/address.ts';
import { propertyRuns } from '../support/seeded.ts';

const { A, AAAA, CNAME, PTR } = DnsType;
const QUESTION = { name: 'asked.test', type: A };
const pointer = (at) => Buffer.from([0xc0 | (at >> 8), at & 255]);
const ASKED = pointer(12);
const ANSWERS_AT = 28;

/** A record is `[owner, type, data, ttl, class]`, whose owner is a name or its bytes. */
function response(records, question = QUESTION) {
  const head = encodeQuery(7, question, false);
  head.writeUInt16BE(0x8180, 2);
  head.writeUInt16BE(records.length, 6);
  const writer = new Writer().bytes(head);
  for (const [owner, type, data, ttl = 60, recordClass = 1] of records) {
    writer.bytes(typeof owner === 'string' ? encodeName(owner) : owner);
    writer.u16(type).u16(recordClass).u32(ttl).sized16(data);
  }
  return writer.finish();
}

const read = (bytes, question = QUESTION) => readAnswers(parseResponse(bytes), question);
const ip = ipToBytes('192.0.2.1');

const answers = fc
  .record({
    aliases: fc.integer({ min: 0, max: 16 }),
    addresses: fc.uniqueArray(fc.ipV4(), { maxLength: 8 }),
    others: fc.array(fc.tuple(fc.constantFrom('other.test', 'test'), fc.constantFrom(A, 16, 46), fc.constant(ip))),
    ttl: fc.integer({ min: 0, max: 86_400 }),
  })
  .chain(({ aliases, addresses, others, ttl }) => {
    const nameOf = (n) => (n === 0 ? ASKED : `Alias${n}.test`);
    const chain = Array.from({ length: aliases }, (_, n) => [nameOf(n), CNAME, encodeName(`aliaS${n + 1}.test`), ttl]);
    const found = addresses.map((address) => [nameOf(aliases), A, ipToBytes(address), ttl + aliases]);
    const all = [...chain, ...found, ...others];
    return fc
      .shuffledSubarray(all, { minLength: all.length })
      .map((records) => ({ bytes: response(records), addresses, ttl }));
  });

test('the addresses at the end of the aliases are found in any order, with the least TTL, and no others', () => {
  const property = fc.property(answers, ({ bytes, addresses, ttl }) => {
    const found = read(bytes);
    expect([found.records.sort(), found.ttl]).toEqual([addresses.toSorted(), addresses.length > 0 ? ttl : 0]);
  });
  fc.assert(property, propertyRuns());
});

test('a damaged answer gives addresses or a PeerError', () => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(0, 12, 0xc0))), { maxLength: 6 });
  const property = fc.property(answers, edits, fc.nat(8), ({ bytes }, changes, cut) => {
    const damaged = Buffer.from(bytes.subarray(0, bytes.length - cut));
    for (const [at, value] of changes) damaged[at % damaged.length] = value;
    try {
      for (const record of read(damaged).records) expect(parseIp(record)).toBe(record);
    } catch (error) {
      if (!(error instanceof PeerError)) throw error;
    }
  });
  fc.assert(property, propertyRuns(500));
});

test('any resolv.conf gives nameservers that can be dialled', () => {
  const word = fc.oneof(fc.string(), fc.ipV4Extended(), fc.ipV6(), fc.constantFrom('nameserver ', '\n', ':', '%', '['));
  const property = fc.property(fc.array(word), (words) => {
    for (const { host, port } of parseResolvConf(`nameserver ${words.join('')}`).nameservers) {
      expect([parseIp(host.replace(/%.*/, '')) !== undefined, port > 0 && port < 65_536]).toEqual([true, true]);
    }
  });
  fc.assert(property, propertyRuns());
});

const pointerChain = Buffer.concat(Array.from({ length: 20 }, (_, n) => pointer(n ? ANSWERS_AT + 10 + 2 * n : 12)));
test.each([
  ['an address that ends early', response([[ASKED, A, ip]]).subarray(0, -3)],
  ['an address of no bytes, before other bytes', Buffer.concat([response([[ASKED, A, Buffer.alloc(0)]]), ip])],
  ['an IPv6 address in an A record', response([[ASKED, A, Buffer.alloc(16)]])],
  ['a dot inside a label', response([[Buffer.from('\x0aasked.test\0'), A, ip]])],
  ['a pointer to itself', response([[pointer(ANSWERS_AT), A, ip]])],
  ['a pointer past the end', response([[pointer(999), A, ip]])],
  ['an alias of itself', response([[ASKED, CNAME, ASKED]])],
  ['a name of 254 characters', response([[`${'a.'.repeat(126)}aa`, A, ip]])],
  [
    'a long chain of pointers',
    response([
      [ASKED, 16, pointerChain],
      [pointer(ANSWERS_AT + 50), A, ip],
    ]),
  ],
])('%s is malformed', (_, bytes) => {
  expect(() => read(bytes)).toThrow(PeerError);
});

test('records of another type or class are no answer, and only the first 64 are read', () => {
  const others = [
    [ASKED, AAAA, Buffer.alloc(16)],
    [ASKED, PTR, ASKED],
    [ASKED, A, ip, 60, 3],
  ];
  expect(read(response(others)).records).toEqual([]);
  expect(read(response(Array(3000).fill([ASKED, A, ip, 2 ** 31])))).toEqual({
    records: Array(64).fill('192.0.2.1'),
    ttl: 0,
  });
});
