import { expect, test } from 'vitest';
import { toBase64 } from '../../src/shared/bytes/encoding.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { parseExtraInfo } from '../../src/shared/documents/extra-info.ts';
import { buildMicrodescriptor, parseMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { signRouterDocument } from '../../src/shared/documents/router-signatures.ts';
import { parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { formatSummary } from '../../src/shared/policy/port-summary.ts';
import { parsePolicy } from '../../src/shared/policy/rule.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';
import { SAMPLE_MS, sampleRelay } from '../support/sample-documents.ts';

const [relay, other] = await Promise.all([sampleRelay(), sampleRelay()]);
const familyKey = ephemeralSigner();
const verify = (text, nowMs = SAMPLE_MS) => parseServerDescriptor(Buffer.from(text)).verify(nowMs);
const item = (keyword) => new RegExp(`^${keyword}( .*)?\\n(-----BEGIN[^]*?-----END.*\\n)?`, 'm');
const inFamily = (member) => member.descriptor({}, member.inFamily(familyKey)).text;
const resigned = (text, keys = relay.keys) =>
  signRouterDocument(text.slice(0, text.indexOf('router-sig-ed25519')), keys).text;

test('a built descriptor verifies, and its microdescriptor follows from it', () => {
  const fields = {
    orPorts: [
      { host: '192.0.2.1', port: 443 },
      { host: '2001:db8::1', port: 444 },
    ],
    contact: 'Zoë <z@example.org>',
    family: ['Friend'],
    exitPolicy: parsePolicy('accept *4:80, accept *:443, reject *:*'),
    isTunnelledDirServer: true,
  };
  const built = relay.descriptor(fields, relay.inFamily(familyKey));
  const descriptor = verify(built.text);
  const shared = {
    ed25519Id: relay.ed25519Id,
    ntorKey: relay.keys.ntorKey.publicKey,
    familyIds: [`ed25519:${toBase64(familyKey.publicKey)}`],
  };
  expect(descriptor).toMatchObject({
    ...shared,
    digest: built.digest,
    orPorts: fields.orPorts,
    contact: fields.contact,
  });
  const micro = parseMicrodescriptor(Buffer.from(buildMicrodescriptor(descriptor)));
  expect(micro).toMatchObject({ ...shared, family: [`$${relay.rsaId.toString('hex').toUpperCase()}`, 'friend'] });
  expect([micro.exitPorts, micro.exitPortsIpv6].map(formatSummary)).toEqual(['accept 80,443', 'accept 443']);
});

test("an operator's text cannot add a line", () => {
  const descriptor = verify(relay.descriptor({ contact: 'me\naccept *:*\0' }).text);
  expect(descriptor.contact).toBe('me accept *:*');
  expect(descriptor.exitPolicy.map(({ action }) => action)).toEqual(['reject']);
});

test('a descriptor that authorities would refuse for its size is not built', () => {
  expect(() => relay.descriptor({ contact: 'x'.repeat(20_000) })).toThrow('Shorten');
});

test.each([
  [['onion-key', 'onion-key-crosscert'], '"onion-key-crosscert" does not certify this relay'],
  [['ntor-onion-key'], '"ntor-onion-key-crosscert" is invalid'],
  [['ntor-onion-key', 'ntor-onion-key-crosscert'], '"ntor-onion-key-crosscert" does not certify this relay'],
  [['family-cert'], '"family-cert" does not certify this relay'],
  [['master-key-ed25519'], 'is not the key in'],
  [['fingerprint'], 'is not that of the key'],
  [['signing-key', 'fingerprint'], '"router-signature" does not match'],
])("a relay cannot sign another's %j as its own", (keywords, message) => {
  const theirs = inFamily(other);
  const forged = keywords.reduce((text, word) => text.replace(item(word), item(word).exec(theirs)[0]), inFamily(relay));
  expect(() => verify(resigned(forged))).toThrow(message);
});

test.each(['identity-ed25519', 'proto', 'onion-key-crosscert', 'ntor-onion-key-crosscert', 'reject'])(
  'a descriptor needs %s',
  (keyword) =>
    expect(() => verify(resigned(relay.descriptor().text.replace(item(keyword), '')))).toThrow(`"${keyword}"`),
);

test('the Ed25519 signature must be by the certified key, while the certificate lasts', () => {
  const { text } = relay.descriptor();
  const keys = { ...relay.keys, signingKey: other.keys.signingKey };
  expect(() => verify(resigned(text, keys))).toThrow('"router-sig-ed25519" does not match');
  expect(() => verify(text, SAMPLE_MS + 8 * DAY_MS)).toThrow(/line 2: .* has expired/);
});

test('tor#41292 a descriptor with port 0 in its policy is refused', () => {
  const text = resigned(relay.descriptor().text.replace('reject *:*', 'accept *:0\nreject *:*'));
  expect(() => verify(text)).toThrow('bad port');
});

test('tor#41292 a microdescriptor with port 0 in a summary is kept, with no port open', () => {
  const text = `${buildMicrodescriptor(verify(relay.descriptor().text))}p accept 0-80\n`;
  expect(formatSummary(parseMicrodescriptor(Buffer.from(text)).exitPorts)).toBe('reject 1-65535');
});

test('extra-info belongs to the one descriptor that names it, and drops statistics that do not fit', () => {
  const extraInfo = relay.extraInfo(['padding-counts 1', `dirreq-v3-ips ${'x'.repeat(50_000)}`]);
  const parsed = parseExtraInfo(Buffer.from(extraInfo.text));
  const owner = verify(relay.descriptor({ extraInfo }).text);
  expect([...parsed.verify(owner).statistics]).toEqual([['padding-counts', '1']]);
  expect(owner.extraInfoDigest256).toEqual(parsed.claims.digest256);
  expect(() => parsed.verify(verify(relay.descriptor().text))).toThrow('not the document that the descriptor names');
  expect(() => parsed.verify(verify(other.descriptor({ extraInfo }).text))).toThrow('another relay');
});
