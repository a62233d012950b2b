import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { formatDigestList } from '../../src/main/directory/digests.ts';
import { DirServer } from '../../src/main/directory/http/server.ts';
import { createDirectoryPart } from '../../src/main/node/directory-part.ts';
import { Bandwidth } from '../../src/main/runtime/bandwidth.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { Outbound } from '../../src/main/runtime/outbound.ts';
import { NetworkParams } from '../../src/main/runtime/params.ts';
import { SocketShortage } from '../../src/main/runtime/socket-shortage.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { sha1, sha256 } from '../../src/shared/crypto/digests.ts';
import { buildEdCert, CertType } from '../../src/shared/crypto/ed-cert.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { generateRsaKey, rsaFingerprint } from '../../src/shared/crypto/rsa.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { buildConsensus } from '../../src/shared/documents/build-consensus.ts';
import { buildExtraInfo, buildServerDescriptor } from '../../src/shared/documents/build-descriptor.ts';
import { buildKeyCertificate } from '../../src/shared/documents/key-certificate.ts';
import { buildMicrodescriptor } from '../../src/shared/documents/microdescriptor.ts';
import { OUR_PROTOCOLS } from '../../src/shared/documents/protocols.ts';
import { parseServerDescriptor } from '../../src/shared/documents/server-descriptor.ts';
import { restoreBuffers } from '../../src/shared/jobs/envelope.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { parsePolicy } from '../../src/shared/policy/rule.ts';
import { Variable } from '../../src/shared/util/signal.ts';
import { DAY_MS, HOUR_MS } from '../../src/shared/util/time.ts';
import { directoryHandlers } from '../../src/workers/directory.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { ask, connectTo } from './streams.ts';

export const START_MS = Date.UTC(2026, 0, 1);
const cloned = (value) => restoreBuffers(structuredClone(value));
export const inlineWorkers = { run: async (kind, input) => cloned(directoryHandlers[kind](cloned(input))) };

/** A bridge is a cache that fetches over BEGIN_DIR, which keeps these tests off the network. */
export const CACHE = 'ORPort 9001\nBridgeRelay 1\nFetchDirInfoEarly 1\nSocksPort 0';

async function makeAuthority(index) {
  const [identityKey, signingKey] = await Promise.all([generateRsaKey(), generateRsaKey()]);
  const fields = { publishedMs: START_MS - DAY_MS, expiresMs: START_MS + 365 * DAY_MS, dirAddress: undefined };
  const cert = buildKeyCertificate(fields, { identityKey, signingKey });
  const [identity, rsaId] = [rsaFingerprint(identityKey), sha1(`authority ${index}`)];
  const line = `DirAuthority auth${index} orport=${1 + index} v3ident=${toHex(identity)} 127.0.0.1:1 ${toHex(rsaId)}`;
  return { identity, identityKey, signingKey, cert, rsaId, line };
}

async function makeRelay(index) {
  const [master, signingKey, rsaIdentity] = [ephemeralSigner(), ephemeralSigner(), await generateRsaKey()];
  const certFields = { type: CertType.SIGNING, certifiedKey: signingKey.publicKey, includeSigningKey: true };
  const signingCert = buildEdCert(master, { ...certFields, expiresMs: START_MS + 365 * DAY_MS });
  const keys = { rsaIdentity, signingKey, signingCert, ntorKey: x25519KeyPair(), tapKey: undefined, familyCerts: [] };
  const common = { nickname: `relay${index}`, publishedMs: START_MS };
  const extraInfo = buildExtraInfo({ ...common, lines: [] }, keys);
  const isExit = index === 0;
  const descriptor = buildServerDescriptor(
    {
      ...common,
      orPorts: [
        { host: `192.0.2.${index}`, port: 9001 },
        { host: `2001:db8::${index + 1}`, port: 9002 },
      ],
      platform: 'Ramson',
      protocols: OUR_PROTOCOLS,
      uptimeSeconds: 0,
      bandwidth: { rate: 1, burst: 1, observed: 1 },
      family: isExit ? ['relay1'] : [],
      exitPolicy: parsePolicy(isExit ? 'reject 203.0.113.9:*, accept *:443, reject *:*' : 'reject *:*'),
      extraInfo,
    },
    keys,
  );
  const claims = parseServerDescriptor(Buffer.from(descriptor.text)).verify();
  const text = buildMicrodescriptor(claims);
  const flags = ['Fast', 'Running', 'V2Dir', 'Valid', isExit ? 'Exit' : 'Guard'];
  return { ...claims, flags, server: descriptor, extra: extraInfo, micro: { text, digest: sha256(text) } };
}

export const AUTHORITIES = await Promise.all([0, 1, 2].map(makeAuthority));
export const RELAYS = await Promise.all([0, 1, 2, 3].map(makeRelay));

/** The same authorities, with new signing keys that are certified for 40 days. */
export function authoritiesFrom(publishedMs) {
  const fields = { publishedMs, expiresMs: publishedMs + 40 * DAY_MS, dirAddress: undefined };
  const renew = async (authority) => {
    const renewed = { ...authority, signingKey: await generateRsaKey() };
    return { ...renewed, cert: buildKeyCertificate(fields, renewed) };
  };
  return Promise.all(AUTHORITIES.map(renew));
}

export const urlName = (kind, { digest }) => formatDigestList(kind, [digest.toString('latin1')]);

export function consensusText(flavor, validAfterMs, { signers = AUTHORITIES, relays = RELAYS, ...changes } = {}) {
  const entries = relays.map((relay) => ({
    ...relay,
    digest: relay[flavor === 'ns' ? 'server' : 'micro'].digest,
    version: '',
    bandwidth: 100,
    isUnmeasured: false,
    exitPorts: '',
  }));
  const none = { client: '', relay: '' };
  const fields = {
    flavor,
    entries,
    method: 35,
    validAfterMs,
    freshUntilMs: validAfterMs + HOUR_MS,
    validUntilMs: validAfterMs + 3 * HOUR_MS,
    voteSeconds: 300,
    distSeconds: 300,
    clientVersions: [],
    serverVersions: [],
    knownFlags: ['Exit', 'Fast', 'Guard', 'Running', 'V2Dir', 'Valid'],
    protocols: { required: none, recommended: none },
    params: new Map([['cc_alg', 2]]),
    voters: AUTHORITIES.map(({ identity }) => ({
      nickname: 'auth',
      identity,
      dirPort: { host: '127.0.0.1', port: 1 },
      orPort: 1,
    })),
    bandwidthWeights: new Map(),
  };
  return buildConsensus({ ...fields, ...changes }, signers);
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'ramson-directory-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Virtual time, an origin server that stands in for every authority, and nodes that fetch from it or each other. */
export class World {
  clock = new VirtualClock(START_MS + 60_000);
  /** What the origin serves. Tests replace these. */
  consensus = (flavor) => consensusText(flavor, this.clock.wallMs() - (this.clock.wallMs() % HOUR_MS));
  descriptors = (_kind, texts) => texts.join('');
  requests = [];
  origin;
  #streams = [];

  constructor() {
    const log = recordingLog(this.clock);
    this.origin = new DirServer({ clock: this.clock, log, memory: new Memory(this.clock, log) });
    this.origin.route('GET', '/tor/', ({ rest }) => {
      this.requests.push(rest);
      const body = this.#document(rest);
      return body ? { status: 200, body } : undefined;
    });
  }

  /** `open` takes the place of openDirStream; `from` is the server that it reaches by default. */
  async start(torrc = '', { folder = temporaryFolder(), from = this.origin, open = undefined, ...deps } = {}) {
    const { clock } = this;
    const log = recordingLog(clock);
    const parse = (text) => parseOptions([...AUTHORITIES.map(({ line }) => line), text].join('\n'));
    const node = { folder, log, memory: new Memory(clock, log), params: new NetworkParams(), dialled: [] };
    const options = new Variable(parse(torrc));
    const openDirStream = async (target, anonymous) => {
      node.dialled.push({ target, anonymous, atMs: clock.monotonicMs() });
      const stream = await (open ? open(target) : connectTo(from));
      this.#streams.push(stream);
      return stream;
    };
    const folders = { dataDirectory: folder, cacheDirectory: folder };
    const listeners = { serve: () => () => {} };
    node.bandwidth = new Bandwidth({ clock, options, params: node.params });
    node.outbound = new Outbound({ options, shortage: new SocketShortage(log), reserve: { mayOpen: () => true } });
    const fixed = { clock, options, openDirStream, listeners, workers: inlineWorkers, publicNetwork: false };
    const part = createDirectoryPart({ ...node, ...folders, ...fixed, ...deps });
    onTestFinished(async () => {
      await part.close();
      expect(log.lines.filter((line) => line.includes('Bug:'))).toEqual([]);
      expect(node.memory.total).toBe(0);
    });
    await part.start();
    const reconfigure = (text) => options.set(parse(text));
    return Object.assign(part, node, { reconfigure, ask: (request) => ask(part.server, clock, request) });
  }

  /** A cache that has every document. */
  async startCache(torrc = '', deps = {}) {
    const cache = await this.start(`${CACHE}\n${torrc}`, deps);
    const has = async (read) => (await Promise.all(RELAYS.map(({ rsaId }) => read(rsaId)))).every(Boolean);
    const { microdescriptor, serverDescriptor } = cache.directory.texts;
    await this.until(async () => (await has(microdescriptor)) && has(serverDescriptor));
    return cache;
  }

  /** Lets files and zlib work in real time, and moves the clock by `stepMs` whenever no request is open. */
  async until(condition, stepMs = 0) {
    while (!(await condition())) {
      this.#streams = this.#streams.filter((stream) => !stream.closed);
      this.clock.advance(this.#streams.length > 0 ? 0 : stepMs);
      await setTimeout(1);
    }
  }

  #document(path) {
    if (path.startsWith('status-vote/')) return this.consensus(path.includes('-microdesc') ? 'microdesc' : 'ns');
    if (path.startsWith('keys/')) return AUTHORITIES.map(({ cert }) => cert).join('');
    const [kind] = path.split('/');
    const asked = RELAYS.map((relay) => relay[kind]).filter((document) => path.includes(urlName(kind, document)));
    return this.descriptors(
      kind,
      asked.map(({ text }) => text),
    );
  }
}
