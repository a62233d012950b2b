import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { sha256 } from '../../src/shared/crypto/digests.ts';
import { CertType, checkEdCert, parseEdCert } from '../../src/shared/crypto/ed-cert.ts';
import { answerFast, startFast } from '../../src/shared/crypto/handshakes/fast.ts';
import { startNtor } from '../../src/shared/crypto/handshakes/ntor.ts';
import { startNtorV3 } from '../../src/shared/crypto/handshakes/ntor-v3.ts';
import { sealRequest } from '../../src/shared/crypto/handshakes/ntor-v3-core.ts';
import { Secrets } from '../../src/shared/crypto/handshakes/primitives.ts';
import { answerTap, startTap } from '../../src/shared/crypto/handshakes/tap.ts';
import {
  buildAuthenticate,
  checkAuthenticate,
  checkInitiatorCerts,
  checkResponderCerts,
  makeLinkCredentials,
} from '../../src/shared/crypto/link-certs.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { loadPrimitives } from '../../src/shared/native/primitives.ts';
import { answerNtor, answerNtorV3 } from '../support/handshakes.ts';
import { freshLinkKeys } from '../support/link-keys.ts';
import { propertyRuns } from '../support/seeded.ts';

const NOW = Date.UTC(2026, 0, 1);
const primitives = loadPrimitives();
const keys = await freshLinkKeys(NOW);
const own = makeLinkCredentials(keys, NOW);
const onionKey = x25519KeyPair();
const relay = { ...own.identity, ntorKey: onionKey.publicKey, ntorKeys: [onionKey], sendmeIncrement: 31 };
const claim = checkInitiatorCerts(own.initiatorCerts, NOW);
const log = sha256('');
const transcript = { responderLog: log, initiatorLog: log, tlsCertDer: log, exportKeyingMaterial: () => log };
const startV3 = () => startNtorV3(primitives, relay, { cipher: 'cgo', sendmeIncrement: 31 });

/** Edits of a good message reach deeper than noise does. */
const edits = fc.record({
  flips: fc.array(fc.tuple(fc.nat(), fc.integer({ min: 1, max: 255 })), { maxLength: 3 }),
  cut: fc.option(fc.nat(), { freq: 2 }),
  tail: fc.oneof(fc.constant([]), fc.uint8Array({ maxLength: 40 })),
});

function edited(good, { flips, cut, tail }) {
  const bytes = Buffer.from(good);
  for (const [at, mask] of flips) bytes[at % bytes.length] ^= mask;
  return Buffer.concat([bytes.subarray(0, cut === null ? undefined : cut % bytes.length), Buffer.from(tail)]);
}

function unlessRefused(action) {
  try {
    return action();
  } catch (error) {
    expect(error).toBeInstanceOf(PeerError);
    return undefined;
  }
}

test.each([
  ['responder CERTS', own.responderCerts, (body) => checkResponderCerts(body, own.tlsCertDer, NOW), own.identity],
  ['initiator CERTS', own.initiatorCerts, (body) => checkInitiatorCerts(body, NOW), claim],
  [
    'AUTHENTICATE',
    buildAuthenticate(own, own.identity, transcript),
    (body) => checkAuthenticate(body, own, claim, transcript),
    own.identity,
  ],
  [
    'signing cert',
    keys.signingCert,
    (body) => checkEdCert(parseEdCert(body), { type: CertType.SIGNING }),
    keys.ed25519Id,
  ],
])('an edited %s is refused or proves what it did before', (_name, good, check, proven) => {
  const property = fc.property(edits, (edit) => {
    expect(unlessRefused(() => check(edited(good, edit))) ?? proven).toEqual(proven);
  });
  fc.assert(property, propertyRuns(100));
});

test.each([
  ['CREATE_FAST', startFast, answerFast],
  ['TAP', () => startTap(keys.rsaIdentity), (request) => answerTap(request, [keys.rsaIdentity])],
  ['ntor', () => startNtor(primitives, relay), (request) => answerNtor(primitives, relay, request)],
  ['ntor-v3', startV3, (request) => answerNtorV3(primitives, relay, request)],
])('an edited %s handshake is refused or gives both ends the same keys', (_name, start, answer) => {
  const property = fc.property(edits, fc.boolean(), (edit, editsRequest) => {
    const client = start();
    const answered = unlessRefused(() => answer(editsRequest ? edited(client.request, edit) : client.request));
    if (!answered) return;
    const finished = unlessRefused(() => client.finish(editsRequest ? answered.reply : edited(answered.reply, edit)));
    expect((finished ?? answered).keyStream).toEqual(answered.keyStream);
  });
  fc.assert(property, propertyRuns(100));
});

test('no list of ntor-v3 extensions yields CGO without congestion control', () => {
  const property = fc.property(edits, (edit) => {
    const inputs = {
      secrets: new Secrets(primitives),
      ed25519Id: relay.ed25519Id,
      verification: Buffer.from('circuit extend'),
      ephemeralSecret: randomBytes(32),
    };
    const { request } = sealRequest(inputs, relay.ntorKey, edited(Buffer.from('02010003020206', 'hex'), edit));
    const answer = unlessRefused(() => answerNtorV3(primitives, relay, request));
    expect(answer?.cipher === 'cgo' && answer.sendmeIncrement === undefined).toBe(false);
  });
  fc.assert(property, propertyRuns());
});
