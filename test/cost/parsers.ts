import { EventEmitter } from 'node:events';
import { deflateSync, gzipSync } from 'node:zlib';
import { parseDnsQuery } from '../../src/main/client/entry/dns-message.ts';
import { HTTP_CONNECT } from '../../src/main/client/entry/http-connect.ts';
import { NATD } from '../../src/main/client/entry/natd.ts';
import { SocksDialect } from '../../src/main/client/entry/socks.ts';
import { parseDigestList } from '../../src/main/directory/digests.ts';
import { decompress } from '../../src/main/directory/http/compression.ts';
import { parseHttpDate, readMessage } from '../../src/main/directory/http/message.ts';
import { CommandReader } from '../../src/main/operator/control/command-reader.ts';
import { parsePairs } from '../../src/main/operator/control/syntax.ts';
import { Writer } from '../../src/shared/bytes/writer.ts';
import * as create from '../../src/shared/cells/create-cells.ts';
import * as flow from '../../src/shared/cells/flow-messages.ts';
import * as link from '../../src/shared/cells/link-cells.ts';
import * as padding from '../../src/shared/cells/padding-messages.ts';
import * as stream from '../../src/shared/cells/stream-messages.ts';
import { der, derInteger, Tag } from '../../src/shared/crypto/der.ts';
import { startNtor } from '../../src/shared/crypto/handshakes/ntor.ts';
import { startNtorV3 } from '../../src/shared/crypto/handshakes/ntor-v3.ts';
import { answerTap, startTap } from '../../src/shared/crypto/handshakes/tap.ts';
import * as certs from '../../src/shared/crypto/link-certs.ts';
import { buildX509, checkIdentityX509 } from '../../src/shared/crypto/x509.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { encodeName, encodeQuery, parseResponse, readAnswers } from '../../src/shared/dns/message.ts';
import { makeConsensusDiff } from '../../src/shared/documents/consensus-diff.ts';
import { parseExtraInfo } from '../../src/shared/documents/extra-info.ts';
import { buildMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { Framer } from '../../src/shared/link/framer.ts';
import { loadPrimitives } from '../../src/shared/native/primitives.ts';
import { formatInnerLayer, parseInnerLayer } from '../../src/shared/onion/descriptor/inner.ts';
import { formatMiddleLayer, parseMiddleLayer } from '../../src/shared/onion/descriptor/middle.ts';
import { verifyOuterLayer } from '../../src/shared/onion/descriptor/outer.ts';
import { encodeEstablishIntro, verifyEstablishIntro } from '../../src/shared/onion/establish-intro.ts';
import { answerHsNtor, startHsNtor } from '../../src/shared/onion/hs-ntor.ts';
import { acceptIntroduction, parseIntroduceHeader, startIntroduction } from '../../src/shared/onion/introduce.ts';
import { Policy } from '../../src/shared/policy/policy.ts';
import { parseSummary } from '../../src/shared/policy/port-summary.ts';
import { parsePolicy } from '../../src/shared/policy/rule.ts';
import { ProxyHandshake } from '../../src/shared/proxy/handshake.ts';
import { httpConnect, socks5 } from '../../src/shared/proxy/protocols.ts';
import { directoryHandlers } from '../../src/workers/directory.ts';
import * as onion from '../onion/samples.ts';
import { answerNtor, answerNtorV3 } from '../support/handshakes.ts';
import { freshLinkKeys } from '../support/link-keys.ts';
import { SAMPLE_MS, sampleAuthority, sampleConsensus, sampleRelay } from '../support/sample-documents.ts';

const CELL = 509;
const LONG_CELL = 65_535;
/** A download may be 16 MiB. This much is enough to show a cost that grows faster than its input. */
const DOWNLOAD = 256 * 1024;
const NOW = onion.NOW_MS;

/** `samples` are good inputs to start from, and `read` is all that is done with a peer's bytes before they are believed. */
const parser = (maxBytes, read, ...samples) => ({ maxBytes, read, samples });
const asText = (read) => (bytes) => read(bytes.toString('latin1'));
const filler = Buffer.alloc(32, 9);
const nonce = filler.subarray(0, 20);
const [keys, relay, authority] = await Promise.all([freshLinkKeys(NOW), sampleRelay(), sampleAuthority()]);

function linkParsers() {
  const own = certs.makeLinkCredentials(keys, NOW);
  const claim = certs.checkInitiatorCerts(own.initiatorCerts, NOW);
  const transcript = {
    responderLog: filler,
    initiatorLog: filler,
    tlsCertDer: filler,
    exportKeyingMaterial: () => filler,
  };
  const issuer = { name: 'www.example.com', key: keys.rsaIdentity };
  const spki = (exponent) => {
    const key = der(Tag.SEQUENCE, derInteger(Buffer.alloc(128, 0xff)), der(Tag.INTEGER, exponent));
    return der(Tag.SEQUENCE, Buffer.from('300d06092a864886f70d0101010500', 'hex'), der(Tag.BITS, Buffer.of(0), key));
  };
  // A change to a field inside DER would break the lengths around it, so these certificates are built around the field.
  const certWith = (subject) => checkIdentityX509(buildX509({ ...issuer, ...subject }, issuer, NOW, 1), NOW);
  const frame = (bytes) =>
    new Framer({ idBytes: 4, cell: () => true }, { charge() {}, release() {} }).feed(bytes, bytes.length);
  const addresses = { time: 1, yourAddress: '192.0.2.1', myAddresses: ['2001:db8::1', '192.0.2.2'] };
  return {
    'cell framing': parser(LONG_CELL, frame, link.encodeLinkCell(4, 128, Buffer.alloc(0))),
    VERSIONS: parser(LONG_CELL, link.parseVersions, link.encodeVersions([3, 4, 5])),
    AUTH_CHALLENGE: parser(
      LONG_CELL,
      link.parseAuthChallenge,
      link.encodeAuthChallenge(filler, 3),
      `${filler}\x7f\x00`,
    ),
    NETINFO: parser(CELL, link.parseNetinfo, link.encodeNetinfo(addresses)),
    PADDING_NEGOTIATE: parser(
      CELL,
      link.parsePaddingNegotiate,
      link.encodePaddingNegotiate({ start: true, lowMs: 1, highMs: 2 }),
    ),
    "an initiator's CERTS": parser(LONG_CELL, (body) => certs.checkInitiatorCerts(body, NOW), own.initiatorCerts),
    "a responder's CERTS": parser(
      LONG_CELL,
      (body) => certs.checkResponderCerts(body, own.tlsCertDer, NOW),
      own.responderCerts,
    ),
    "a certificate's exponent": parser(
      64_000,
      (bytes) => certWith({ key: { export: () => spki(bytes) } }),
      '\x01\0\x01',
    ),
    "a certificate's name": parser(
      30_000,
      asText((name) => certWith({ name })),
      issuer.name,
    ),
    AUTHENTICATE: parser(
      LONG_CELL,
      (body) => certs.checkAuthenticate(body, own, claim, transcript),
      certs.buildAuthenticate(own, own.identity, transcript),
    ),
  };
}

function circuitParsers() {
  const primitives = loadPrimitives();
  const onionKey = x25519KeyPair();
  const self = { ...onion.sampleRelay(), ntorKey: onionKey.publicKey, ntorKeys: [onionKey], sendmeIncrement: 31 };
  const skin = { type: 2, data: Buffer.alloc(84) };
  const answer = { address: '2001:db8::1', ttl: 60 };
  return {
    CREATE2: parser(CELL, create.parseCreate2, create.encodeCreate2(skin)),
    CREATED2: parser(CELL, create.parseCreated2, create.encodeCreated2(filler)),
    EXTEND: parser(CELL, create.parseExtend, Buffer.alloc(212, 1)),
    EXTEND2: parser(CELL, create.parseExtend2, create.encodeExtend2({ target: onion.sampleRelay(), skin })),
    TAP: parser(CELL, (bytes) => answerTap(bytes, [keys.rsaIdentity]), startTap(keys.rsaIdentity).request),
    ntor: parser(CELL, (bytes) => answerNtor(primitives, self, bytes), startNtor(primitives, self).request),
    'ntor-v3': parser(
      CELL,
      (bytes) => answerNtorV3(primitives, self, bytes),
      startNtorV3(primitives, self, { cipher: 'cgo', sendmeIncrement: 31 }).request,
    ),
    BEGIN: parser(CELL, stream.parseBegin, 'example.com:80\0\0\0\0\x01', '[2001:db8::1]:80\0'),
    CONNECTED: parser(CELL, stream.parseConnected, stream.encodeConnected(answer)),
    END: parser(CELL, stream.parseEnd, stream.encodeEnd(4, answer)),
    RESOLVE: parser(CELL, stream.parseResolve, 'example.com\0'),
    RESOLVED: parser(
      CELL,
      stream.parseResolved,
      stream.encodeResolved([{ kind: 'address', value: answer.address, ttl: 60 }]),
    ),
    SENDME: parser(CELL, flow.parseSendme, flow.encodeSendme(nonce)),
    XON: parser(CELL, flow.parseXon, flow.encodeXon(1)),
    CONFLUX_LINK: parser(
      CELL,
      flow.parseConfluxLink,
      flow.encodeConfluxLink({ nonce: filler, lastSent: 0, lastReceived: 0, ux: 3 }),
    ),
    CONFLUX_SWITCH: parser(CELL, flow.parseConfluxSwitch, flow.encodeConfluxSwitch(1)),
    'a padding machine': parser(
      CELL,
      padding.parseMachineRequest,
      padding.encodeMachineRequest({ start: true, machine: 1, counter: 1 }),
    ),
  };
}

function onionParsers() {
  const { secret, publicKey } = x25519KeyPair();
  const point = { authKey: filler, encKey: publicKey, encSecret: secret, subcredential: filler };
  const { request } = startIntroduction(point, { cookie: nonce, rendezvousPoint: onion.sampleRelay() });
  const header = request.subarray(0, 56);
  const middle = formatMiddleLayer({ ...point, clients: [publicKey], cookie: filler.subarray(16), encrypted: filler });
  const signer = keys.signingKey;
  const inner = formatInnerLayer({ introPoints: [onion.sampleIntroPoint()], sendmeIncrement: 31 }, signer, NOW);
  return {
    ESTABLISH_INTRO: parser(
      CELL,
      (bytes) => verifyEstablishIntro(bytes, nonce),
      encodeEstablishIntro(signer, nonce, { perSecond: 1, burst: 2 }),
    ),
    INTRODUCE1: parser(CELL, parseIntroduceHeader, request),
    'the sealed part of INTRODUCE2': parser(
      380,
      (bytes) => acceptIntroduction(point, startHsNtor(point, header, bytes).request),
      answerHsNtor(point, request, header.length).plaintext,
    ),
    "an onion descriptor's outer layer": parser(
      50_000,
      (bytes) => verifyOuterLayer(bytes, NOW),
      onion.sampleService().publish(),
    ),
    "an onion descriptor's middle layer": parser(
      50_000,
      (bytes) => parseMiddleLayer(bytes, filler, secret),
      middle.subarray(0, middle.indexOf(0)),
    ),
    "an onion descriptor's inner layer": parser(
      50_000,
      (bytes) => parseInnerLayer(bytes, signer.publicKey, NOW),
      inner,
    ),
  };
}

function documentParsers() {
  const { indexDescriptors, readCerts, readConsensus } = directoryHandlers;
  const extraInfo = relay.extraInfo(['padding-counts 1']);
  const exitPolicy = parsePolicy('reject 10.0.0.0/8:*, reject 1.2.3.4:25, accept *:80, accept *:443-500, reject *:*');
  const server = relay.descriptor(
    { extraInfo, exitPolicy, family: ['friend'] },
    relay.inFamily(relay.keys.signingKey),
  ).text;
  const descriptor = parseServerDescriptor(Buffer.from(server)).verify();
  const [base, later] = [0, 1].map(() => Buffer.from(sampleConsensus([authority])));
  const download = (kind) => (bytes) =>
    indexDescriptors({ kind, bytes, download: { digests: [], signers: Buffer.from(server) } });
  const micro = buildMicrodescriptor(descriptor);
  return {
    'a server descriptor': parser(20_000, (bytes) => parseServerDescriptor(bytes).verify(SAMPLE_MS), server),
    'an extra-info document': parser(50_000, (bytes) => parseExtraInfo(bytes).verify(descriptor), extraInfo.text),
    'one downloaded descriptor': parser(20_000, download('server'), server),
    'one downloaded microdescriptor': parser(32_768, download('micro'), micro),
    'a download of descriptors': parser(DOWNLOAD, download('server'), server),
    'a download of microdescriptors': parser(DOWNLOAD, download('micro'), micro),
    'a download of extra-info': parser(DOWNLOAD, download('extra'), extraInfo.text),
    'a download of key certificates': parser(DOWNLOAD, (bytes) => readCerts({ bytes }), authority.certificate),
    'a consensus': parser(
      DOWNLOAD,
      (bytes) => readConsensus({ bytes }),
      base,
      sampleConsensus([authority], { flavor: 'microdesc' }),
    ),
    'a consensus diff': parser(DOWNLOAD, (bytes) => readConsensus({ bytes, base }), makeConsensusDiff(base, later)),
    "a relay's exit policy": parser(
      20_000,
      asText((text) => new Policy(parsePolicy(text)).mayAllowPort(80)),
      'reject 1.2.3.4:25,accept *:80',
    ),
    "a relay's port summary": parser(32_768, asText(parseSummary), 'accept 80,443-500'),
  };
}

const proxyAnswers = (steps) => (bytes) => new ProxyHandshake(steps({ host: '192.0.2.1', port: 443 })).receive(bytes);

function socketParsers() {
  const http = async (bytes) => {
    const source = Object.assign(new EventEmitter(), { resume() {} });
    const message = readMessage(
      source,
      (head) => ({ length: head.contentLength ?? 0, maxBytes: 2 ** 17 }),
      () => {},
    );
    source.emit('data', bytes);
    source.emit('end');
    parseHttpDate((await message).head.headers.get('if-modified-since'));
  };
  const proxy = (create) => (bytes) => {
    const dialect = create();
    for (let at = 0, step = dialect.read(bytes); step.is === 'negotiation'; step = dialect.read(bytes.subarray(at)))
      at += step.used;
  };
  const commands = (bytes) => {
    const reader = new CommandReader();
    reader.add(bytes);
    for (let command = reader.next(2 ** 20); command; command = reader.next(2 ** 20)) parsePairs(command.rest);
  };
  const question = { name: 'www.example.com', type: 1 };
  const response = new Writer()
    .u16(1)
    .u16(0x8180)
    .u16(1)
    .u16(0xffff)
    .u32(0)
    .bytes(encodeName(question.name))
    .u16(1)
    .u16(1);
  response
    .u16(0xc00c)
    .u16(1)
    .u16(1)
    .u32(60)
    .sized16(Buffer.of(192, 0, 2, 1));
  const inflate = (encoding) => (bytes) => decompress(bytes, encoding, 2 ** 24);
  return {
    'an HTTP head': parser(
      50_000,
      http,
      'GET /tor/keys/all HTTP/1.0\r\nIf-Modified-Since: Thu, 01 Jan 2026 00:00:00 GMT\r\nContent-Length: 0\r\n\r\n',
    ),
    'a list of digests': parser(
      50_000,
      asText((text) => ['micro', 'server'].map((kind) => parseDigestList(kind, text))),
      `${'A'.repeat(43)}-${'A'.repeat(40)}+`,
    ),
    deflate: parser(65_536, inflate('deflate'), deflateSync('text'), deflateSync(Buffer.alloc(65_536))),
    gzip: parser(65_536, inflate('gzip'), gzipSync('text'), gzipSync(Buffer.alloc(65_536))),
    "a nameserver's answer": parser(65_535, (bytes) => readAnswers(parseResponse(bytes), question), response.finish()),
    'a DNSPort query': parser(65_000, parseDnsQuery, encodeQuery(1, question, false)),
    SOCKS: parser(
      8192,
      proxy(() => new SocksDialect({})),
      '\x04\x01\0\x50\0\0\0\x01user\0example.com\0',
      '\x05\x01\x02\x01\x01a\x01b\x05\x01\0\x03\x03a.b\0\x50',
    ),
    'HTTP CONNECT': parser(
      8192,
      proxy(() => HTTP_CONNECT),
      'CONNECT a.b:80 HTTP/1.1\r\nHost: [::1]\r\nProxy-Authorization: Basic YTpi\r\n\r\n',
    ),
    natd: parser(
      8192,
      proxy(() => NATD),
      '[DEST 192.0.2.1 80]\n',
    ),
    "a SOCKS5 proxy's answers": parser(8192, proxyAnswers(socks5), '\x05\0\x05\0\0\x03\x03a.b\0\x50'),
    "an HTTP proxy's answer": parser(65_536, proxyAnswers(httpConnect), 'HTTP/1.0 200 OK\r\nVia: a\r\n\r\n'),
    'control commands': parser(65_536, commands, 'SETCONF a=1 b="x\\ty"\r\n+LOADCONF\r\na 1\r\n.\r\n'),
  };
}

export const PARSERS = {
  ...linkParsers(),
  ...circuitParsers(),
  ...onionParsers(),
  ...documentParsers(),
  ...socketParsers(),
};
