import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { onionAddress, parseOnionAddress } from '../../src/shared/onion/address.ts';
import { formatInnerLayer, parseInnerLayer } from '../../src/shared/onion/descriptor/inner.ts';
import { formatMiddleLayer, parseMiddleLayer } from '../../src/shared/onion/descriptor/middle.ts';
import { verifyOuterLayer } from '../../src/shared/onion/descriptor/outer.ts';
import { encodeEstablishIntro, verifyEstablishIntro } from '../../src/shared/onion/establish-intro.ts';
import { answerHsNtor, startHsNtor } from '../../src/shared/onion/hs-ntor.ts';
import { acceptIntroduction, parseIntroduceAck, startIntroduction } from '../../src/shared/onion/introduce.ts';
import { propertyRuns } from '../support/seeded.ts';
import { NOW_MS, sampleIntroPoint, sampleRelay, sampleService } from './samples.ts';

const signer = ephemeralSigner();
const { secret, publicKey } = x25519KeyPair();
const filler = Buffer.alloc(32, 9);
const nonce = filler.subarray(0, 20);
const keys = { authKey: filler, encKey: publicKey, encSecret: secret, subcredential: filler };
const invitation = { cookie: nonce, rendezvousPoint: sampleRelay(), wantsCongestionControl: true };
const { request } = startIntroduction(keys, invitation);
const header = request.subarray(0, 56);
const middle = formatMiddleLayer({ ...keys, clients: [publicKey], cookie: filler.subarray(16), encrypted: filler });

const PARSERS = {
  ESTABLISH_INTRO: [
    encodeEstablishIntro(signer, nonce, { perSecond: 1, burst: 2 }),
    (bytes) => verifyEstablishIntro(bytes, nonce),
  ],
  INTRODUCE2: [request, (bytes) => acceptIntroduction(keys, bytes)],
  'the sealed part of INTRODUCE2': [
    answerHsNtor(keys, request, header.length).plaintext,
    (bytes) => acceptIntroduction(keys, startHsNtor(keys, header, bytes).request),
  ],
  INTRODUCE_ACK: [Buffer.alloc(3), parseIntroduceAck],
  RENDEZVOUS2: [Buffer.alloc(148, 3), (bytes) => startIntroduction(keys, invitation).finish(bytes)],
  'the outer layer': [sampleService().publish(), (bytes) => verifyOuterLayer(bytes, NOW_MS)],
  'the middle layer': [middle.subarray(0, middle.indexOf(0)), (bytes) => parseMiddleLayer(bytes, filler, secret)],
  'the inner layer': [
    formatInnerLayer({ introPoints: [sampleIntroPoint()], sendmeIncrement: 31 }, signer, NOW_MS),
    (bytes) => parseInnerLayer(bytes, signer.publicKey, NOW_MS),
  ],
};

const edits = fc.array(fc.tuple(fc.nat(), fc.nat(4), fc.uint8Array({ maxLength: 4 })), { minLength: 1, maxLength: 3 });

test.each(Object.entries(PARSERS))('damage to %s gives a result or a PeerError', (_, [sample, parse]) => {
  const property = fc.property(edits, fc.option(fc.nat(sample.length), { freq: 2 }), (changes, length) => {
    let bytes = sample;
    for (const [place, removed, added] of changes) {
      const at = place % Math.min(bytes.length + 1, 1000);
      bytes = Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + removed)]);
    }
    try {
      parse(bytes.subarray(0, length ?? bytes.length));
    } catch (error) {
      expect(error).toBeInstanceOf(PeerError);
    }
  });
  fc.assert(property, propertyRuns(100));
});

test('text is an onion address only if it is the one spelling of its key', () => {
  const near = fc.tuple(fc.uint8Array({ minLength: 32, maxLength: 32 }), fc.nat(60), fc.string({ maxLength: 2 }));
  const property = fc.property(near, ([key, at, added]) => {
    const address = onionAddress(key);
    const text = address.slice(0, at) + added + address.slice(at + 1);
    expect(parseOnionAddress(text)?.equals(key) ?? false).toBe(text.toLowerCase() === address);
  });
  fc.assert(property, propertyRuns());
});
