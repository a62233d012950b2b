import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { shake256 } from '../../src/shared/crypto/digests.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { encodeEstablishIntro, verifyEstablishIntro } from '../../src/shared/onion/establish-intro.ts';
import { answerHsNtor, startHsNtor } from '../../src/shared/onion/hs-ntor.ts';
import { acceptIntroduction, startIntroduction } from '../../src/shared/onion/introduce.ts';
import { describeWithOutsideData, readVectors } from '../support/outside-data.ts';
import { sampleRelay } from './samples.ts';

const flipped = (bytes, at) => Buffer.from(bytes).fill(bytes[at] ^ 1, at, at + 1);

describeWithOutsideData('the hs-ntor vector', () => {
  test('both ends', () => {
    const entries = Object.entries(readVectors('hs-ntor')[0]);
    const v = Object.fromEntries(entries.map(([name, value]) => [name, Buffer.from(value, 'hex')]));
    const keys = { authKey: v.intro_auth_public, encKey: v.service_enc_public, subcredential: v.subcredential };
    const keyStream = shake256(128, v.key_seed, 'tor-hs-ntor-curve25519-sha3-256-1:hs_key_expand');
    const client = startHsNtor(keys, v.intro_header, v.intro_plaintext, x25519KeyPair(v.client_secret));
    expect(client.request).toEqual(v.introduce1);
    const service = { ...keys, encSecret: v.service_enc_secret };
    const answer = answerHsNtor(service, v.introduce1, v.intro_header.length, x25519KeyPair(v.server_secret));
    expect(answer).toEqual({ plaintext: v.intro_plaintext, reply: v.service_reply, keyStream });
    expect(client.finish(v.service_reply)).toEqual(keyStream);
    expect(v.client_secret).toEqual(Buffer.alloc(32));
  });
});

describe('introductions', () => {
  const { secret, publicKey } = x25519KeyPair();
  const keys = { authKey: randomBytes(32), encKey: publicKey, encSecret: secret, subcredential: randomBytes(32) };
  const invitation = { cookie: randomBytes(20), rendezvousPoint: sampleRelay(), wantsCongestionControl: true };

  test.each(['abandon', 'finish'])('after %s, the wiped secrets are not used to check an answer', (ending) => {
    const client = startIntroduction(keys, invitation);
    const reply = acceptIntroduction(keys, client.request).rendezvous1.subarray(20);
    client[ending](reply);
    expect(() => client.finish(reply)).toThrow('is over');
  });

  test('both ends agree, in messages of the sizes that tor sends', () => {
    const client = startIntroduction(keys, invitation);
    const accepted = acceptIntroduction(keys, client.request);
    expect(accepted).toMatchObject(invitation);
    expect([client.request.length, accepted.rendezvous1.length]).toEqual([310, 168]);
    expect(client.finish(accepted.rendezvous1.subarray(20))).toEqual(accepted.keyStream);
  });

  test('a change to any part of the request is noticed, and so is another period’s subcredential', () => {
    const { request } = startIntroduction(keys, invitation);
    for (const at of [0, 20, 30, 55, 60, 100, 309]) {
      expect(() => acceptIntroduction(keys, flipped(request, at))).toThrow(PeerError);
    }
    expect(() => acceptIntroduction({ ...keys, subcredential: randomBytes(32) }, request)).toThrow('bad MAC');
  });

  test('a client refuses a reply that the service did not make', () => {
    const client = startIntroduction(keys, invitation);
    const reply = acceptIntroduction(keys, client.request).rendezvous1.subarray(20);
    expect(() => client.finish(flipped(reply, 40))).toThrow('failed to authenticate');
  });
});

describe('ESTABLISH_INTRO', () => {
  const signer = ephemeralSigner();
  const nonce = randomBytes(20);

  test.each([
    [undefined, undefined],
    [
      { perSecond: 25, burst: 200 },
      { perSecond: 25, burst: 200 },
    ],
    [{ perSecond: 0, burst: 200 }, 'none'],
    [{ perSecond: 25, burst: 0 }, 'none'],
    [{ perSecond: 25, burst: 24 }, 'none'],
    [{ perSecond: 25, burst: 2 ** 31 }, 'none'],
  ])('the limit %j is read as %j', (sent, limit) => {
    const body = encodeEstablishIntro(signer, nonce, sent);
    expect(body).toHaveLength(sent ? 155 : 134);
    expect(verifyEstablishIntro(body, nonce)).toEqual({ authKey: signer.publicKey, limit });
  });

  test('it cannot be replayed on another circuit, or signed with another key', () => {
    expect(() => verifyEstablishIntro(encodeEstablishIntro(signer, nonce), randomBytes(20))).toThrow('another circuit');
    const other = { ...ephemeralSigner(), publicKey: signer.publicKey };
    expect(() => verifyEstablishIntro(encodeEstablishIntro(other, nonce), nonce)).toThrow('bad signature');
  });
});
