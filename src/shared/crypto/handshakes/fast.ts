import { randomBytes } from 'node:crypto';
import { secretsEqual } from '../../bytes/encoding.ts';
import { Reader } from '../../bytes/reader.ts';
import { PeerError } from '../../errors.ts';
import { kdfTor, SHA1_BYTES, wipe } from '../digests.ts';
import { type ClientHandshake, type HandshakeAnswer, type HopKeys, KEY_STREAM_BYTES, tor1Keys } from './hop-keys.ts';

/** `request` and `reply` may be whole cell bodies: what follows the handshake is padding. */
export function startFast(x: Buffer = randomBytes(SHA1_BYTES)): ClientHandshake {
  return {
    request: x,
    finish(reply) {
      const reader = new Reader(reply);
      const y = reader.take(SHA1_BYTES);
      try {
        return confirmLegacyKeys(reader.take(SHA1_BYTES), x, y);
      } finally {
        wipe(x, y);
      }
    },
  };
}

export function answerFast(request: Buffer, y: Buffer = randomBytes(SHA1_BYTES)): HandshakeAnswer {
  const x = new Reader(request).take(SHA1_BYTES);
  const answer = answerWithLegacyKeys(y, x, y);
  wipe(x, y);
  return answer;
}

/** The last step of CREATE_FAST and TAP at the relay: it sends its share, and KH to show that it has the secret. */
export function answerWithLegacyKeys(share: Buffer, ...secret: Buffer[]): HandshakeAnswer {
  const keyStream = legacyKeyStream(secret);
  return { ...tor1Keys(keyStream), reply: Buffer.concat([share, keyStream.subarray(-SHA1_BYTES)]) };
}

/** The same step at the client. */
export function confirmLegacyKeys(kh: Buffer, ...secret: Buffer[]): HopKeys {
  const keyStream = legacyKeyStream(secret);
  if (secretsEqual(kh, keyStream.subarray(-SHA1_BYTES))) return tor1Keys(keyStream);
  wipe(keyStream);
  throw new PeerError('the relay derived other circuit keys');
}

/** KDF-TOR yields KH first. It is moved to the end, where the other handshakes have it. */
function legacyKeyStream(secret: Buffer[]): Buffer {
  const derived = kdfTor(KEY_STREAM_BYTES.tor1, ...secret);
  const keyStream = Buffer.concat([derived.subarray(SHA1_BYTES), derived.subarray(0, SHA1_BYTES)]);
  wipe(derived);
  return keyStream;
}
