import { createDiffieHellmanGroup, createHash, publicEncrypt, randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { aesCtr } from '../../src/shared/crypto/digests.ts';
import { answerFast, startFast } from '../../src/shared/crypto/handshakes/fast.ts';
import { startNtor } from '../../src/shared/crypto/handshakes/ntor.ts';
import { startNtorV3 } from '../../src/shared/crypto/handshakes/ntor-v3.ts';
import { readRequest, sealRequest } from '../../src/shared/crypto/handshakes/ntor-v3-core.ts';
import { portablePrimitives, Secrets } from '../../src/shared/crypto/handshakes/primitives.ts';
import { answerTap, startTap } from '../../src/shared/crypto/handshakes/tap.ts';
import { generateRsaKey } from '../../src/shared/crypto/rsa.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { loadPrimitives } from '../../src/shared/native/primitives.ts';
import { answerAlone, answerNtor, answerNtorV3 } from '../support/handshakes.ts';
import { describeWithOutsideData, readVectors } from '../support/outside-data.ts';

const hex = (text) => Buffer.from(text, 'hex');
const cases = (name) =>
  readVectors(name).map((entry) => Object.fromEntries(Object.entries(entry).map(([key, text]) => [key, hex(text)])));
const keysOf = ({ keyStream, cipher, sendmeIncrement }) => ({ keyStream, cipher, sendmeIncrement });

const [current, previous] = [x25519KeyPair(), x25519KeyPair()];
const relay = {
  rsaId: randomBytes(20),
  ed25519Id: randomBytes(32),
  ntorKeys: [current, previous],
  sendmeIncrement: 31,
};
const target = { ...relay, ntorKey: current.publicKey };
const CGO = { cipher: 'cgo', sendmeIncrement: 31 };

describe.each([
  ['portable', portablePrimitives()],
  ['fastest', loadPrimitives()],
])('with the %s primitives', (_name, primitives) => {
  const inputs = (ephemeralSecret = randomBytes(32)) => ({
    secrets: new Secrets(primitives),
    ed25519Id: relay.ed25519Id,
    verification: Buffer.from('circuit extend'),
    ephemeralSecret,
  });

  /** Sends extensions given as hex, and returns the relay's answer with its extensions. */
  function ask(message, to = relay) {
    const client = sealRequest(inputs(), current.publicKey, hex(message));
    const answer = answerNtorV3(primitives, to, client.request);
    return { ...answer, message: client.openReply(answer.reply).message.toString('hex') };
  }

  function finishWith(wishes, message) {
    const client = startNtorV3(primitives, target, wishes);
    const pending = readRequest(
      relay,
      inputs().verification,
      client.request,
      (_asked, seal) => seal(hex(message)).reply,
    );
    return client.finish(answerAlone(primitives, pending));
  }

  describeWithOutsideData('vectors', () => {
    test('ntor', () => {
      const [v] = cases('ntor');
      const client = startNtor(primitives, { rsaId: v.rsa_id, ntorKey: v.onion_public }, v.client_secret);
      const server = { rsaId: v.rsa_id, ntorKeys: [x25519KeyPair(v.onion_secret)] };
      const answer = answerNtor(primitives, server, v.client_handshake, v.server_secret);
      expect(client.request).toEqual(v.client_handshake);
      expect(answer.reply).toEqual(v.server_handshake);
      expect(answer.keyStream.subarray(0, 72)).toEqual(v.key_stream);
      expect(client.finish(v.server_handshake).keyStream).toEqual(answer.keyStream);
    });

    test('ntor-v3', () => {
      const [v] = cases('ntor-v3');
      const own = (secret) => ({ ...inputs(secret), ed25519Id: v.ed25519_id, verification: v.verification });
      const onionKey = x25519KeyPair(v.onion_secret);
      const client = sealRequest(own(v.client_secret), onionKey.publicKey, v.client_message);
      const server = { ed25519Id: v.ed25519_id, ntorKeys: [onionKey] };
      const keyStream = v.key_stream.subarray(0, 180);
      expect(client.request).toEqual(v.client_handshake);
      const pending = readRequest(server, v.verification, v.client_handshake, (message, sealReply) => {
        expect(sealReply(v.server_message)).toEqual({ reply: v.server_handshake, keyStream });
        return message;
      });
      expect(answerAlone(primitives, pending, v.server_secret)).toEqual(v.client_message);
      expect(client.openReply(v.server_handshake)).toEqual({ message: v.server_message, keyStream });
    });
  });

  describe.each([
    ['ntor', (to) => startNtor(primitives, to), answerNtor, 52],
    ['ntor-v3', (to) => startNtorV3(primitives, to, CGO), answerNtorV3, 64],
  ])('%s', (_kind, start, answer, clientKeyAt) => {
    test('agrees on keys under the current and the previous onion key', () => {
      for (const { publicKey } of relay.ntorKeys) {
        const client = start({ ...target, ntorKey: publicKey });
        const answered = answer(primitives, relay, client.request);
        expect(client.finish(answered.reply)).toEqual(keysOf(answered));
      }
    });

    test('refuses another relay, an unknown onion key and a key of low order', () => {
      const requests = [
        start({ ...target, rsaId: randomBytes(20), ed25519Id: randomBytes(32) }).request,
        start({ ...target, ntorKey: x25519KeyPair().publicKey }).request,
        start(target).request.fill(0, clientKeyAt, clientKeyAt + 32),
      ];
      for (const [at, why] of [/another relay/, /unknown onion key/, /low order/].entries()) {
        expect(() => answer(primitives, relay, requests[at])).toThrow(why);
      }
    });

    test('refuses a reply that was changed', () => {
      const client = start(target);
      const { reply } = answer(primitives, relay, client.request);
      reply[reply.length - 1] ^= 1;
      expect(() => client.finish(reply)).toThrow(/not from the relay/);
    });

    test('tor#41269 wipes the ephemeral key and the shared secrets, whether or not it succeeds', () => {
      for (const isBad of [false, true]) {
        const secrets = [randomBytes(32)];
        const x25519 = (pairs) => secrets[secrets.push(primitives.x25519(pairs)) - 1];
        const { request } = start(target);
        if (isBad) request.fill(0, clientKeyAt, clientKeyAt + 32);
        const attempt = () => answer({ ...primitives, x25519 }, relay, request, secrets[0]);
        if (isBad) expect(attempt).toThrow(PeerError);
        else attempt();
        expect(Buffer.concat(secrets)).toEqual(Buffer.alloc(128));
      }
    });
  });

  test.each([
    ['nothing', '00', '00', 'tor1', undefined],
    ['congestion control', '010100', '0102011f', 'tor1', 31],
    ['CGO', '02010003020206', '0102011f', 'cgo', 31],
    ['something unknown', '016302abcd', '00', 'tor1', undefined],
    ['a repeated type, of which the first counts', '0301000302020603020909', '0102011f', 'cgo', 31],
  ])('ntor-v3 answers a request for %s', (_what, request, message, cipher, sendmeIncrement) => {
    const answer = ask(request);
    expect(answer).toMatchObject({ message, cipher, sendmeIncrement });
    expect(answer.keyStream.length).toBe(cipher === 'cgo' ? 180 : 92);
  });

  test('ntor-v3 grants no congestion control while it is off', () => {
    expect(ask('010100', { ...relay, sendmeIncrement: undefined })).toMatchObject({ message: '00' });
  });

  test.each(['', '0101', '02010003020204', '020100030102'])('ntor-v3 refuses the extensions "%s"', (request) => {
    expect(() => ask(request)).toThrow(PeerError);
  });

  test('tor#41271 CGO without congestion control fails the handshake', () => {
    expect(() => ask('0103020206')).toThrow(/CGO without/);
    expect(() => ask('02010003020206', { ...relay, sendmeIncrement: undefined })).toThrow(/CGO without/);
    expect(() => finishWith(CGO, '00')).toThrow(/without congestion control/);
  });

  test('an ntor-v3 client takes an increment within one of its own, and only if it asked', () => {
    expect(finishWith(CGO, '01020120').sendmeIncrement).toBe(32);
    expect(() => finishWith(CGO, '01020121')).toThrow(/increment 33/);
    expect(() => finishWith({ ...CGO, sendmeIncrement: 1 }, '01020100')).toThrow(/increment 0/);
    expect(() => finishWith({ cipher: 'tor1' }, '0102011f')).toThrow(/not asked for/);
  });
});

describeWithOutsideData('CREATE_FAST vectors', () => {
  test('both ends derive them, with KH last', () => {
    for (const v of cases('create-fast')) {
      const answer = answerFast(v.client_handshake, Buffer.from(v.server_handshake.subarray(0, 20)));
      expect(answer.reply).toEqual(v.server_handshake);
      expect(answer.keyStream).toEqual(Buffer.concat([v.key_stream.subarray(0, 72), v.server_handshake.subarray(20)]));
      expect(startFast(v.client_handshake).finish(v.server_handshake)).toEqual(keysOf(answer));
    }
  });
});

test('CREATE_FAST agrees on keys, and notices a reply to another request', () => {
  const client = startFast();
  const answer = answerFast(client.request);
  expect(client.finish(answer.reply)).toEqual(keysOf(answer));
  expect(() => startFast().finish(answer.reply)).toThrow(PeerError);
});

describe('TAP', async () => {
  const onionKeys = await Promise.all([generateRsaKey(), generateRsaKey()]);

  function requestWith(share) {
    const key = randomBytes(16);
    const sealed = publicEncrypt(onionKeys[0], Buffer.concat([key, share.subarray(0, 70)]));
    return Buffer.concat([sealed, aesCtr(key, share.subarray(70))]);
  }

  test('agrees on keys under either onion key, and under no other', () => {
    const client = startTap(onionKeys[1]);
    expect(() => answerTap(client.request, [onionKeys[0]])).toThrow(/another onion key/);
    const answer = answerTap(client.request, onionKeys);
    expect([client.request.length, answer.reply.length]).toEqual([186, 148]);
    expect(client.finish(answer.reply)).toEqual(keysOf(answer));
  });

  test('derives KH from g^xy as the specification says', () => {
    // With x = 1 the share is the generator, and the secret is the relay's own share.
    const { reply } = answerTap(requestWith(Buffer.concat([Buffer.alloc(127), Buffer.of(2)])), onionKeys);
    const secret = reply.subarray(reply.findIndex(Boolean), 128);
    expect(reply.subarray(128)).toEqual(createHash('sha1').update(secret).update(Buffer.of(0)).digest());
  });

  test('refuses degenerate shares at both ends', () => {
    const prime = BigInt(`0x${createDiffieHellmanGroup('modp2').getPrime('hex')}`);
    for (const value of [0n, 1n, prime - 1n, prime]) {
      const share = hex(value.toString(16).padStart(256, '0'));
      expect(() => answerTap(requestWith(share), onionKeys)).toThrow(/degenerate/);
      expect(() => startTap(onionKeys[0]).finish(Buffer.concat([share, Buffer.alloc(20)]))).toThrow(/degenerate/);
    }
  });
});
