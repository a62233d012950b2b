import { type KeyObject, privateDecrypt, publicEncrypt, randomBytes } from 'node:crypto';
import { Reader } from '../../bytes/reader.ts';
import { PeerError } from '../../errors.ts';
import { aesCtr, SHA1_BYTES, wipe } from '../digests.ts';
import { answerWithLegacyKeys, confirmLegacyKeys } from './fast.ts';
import type { ClientHandshake, HandshakeAnswer } from './hop-keys.ts';
import { DH_BYTES, startExchange } from './tap-group.ts';

export const TAP_REQUEST_BYTES = 186;
export const TAP_REPLY_BYTES = 148;

const RSA_BYTES = 128;
const AES_KEY_BYTES = 16;
/** How much of g^x fits in the RSA block beside the AES key and OAEP's padding. */
const SEALED_DH_BYTES = 70;

export function startTap(onionKey: KeyObject): ClientHandshake {
  const { share, withSecret } = startExchange();
  const aesKey = randomBytes(AES_KEY_BYTES);
  const sealed = Buffer.concat([aesKey, share.subarray(0, SEALED_DH_BYTES)]);
  const request = Buffer.concat([publicEncrypt(onionKey, sealed), aesCtr(aesKey, share.subarray(SEALED_DH_BYTES))]);
  wipe(aesKey, sealed);
  return {
    request,
    finish(reply) {
      const reader = new Reader(reply);
      return withSecret(reader.take(DH_BYTES), (secret) => confirmLegacyKeys(reader.take(SHA1_BYTES), secret));
    },
  };
}

export function answerTap(request: Buffer, onionKeys: readonly KeyObject[]): HandshakeAnswer {
  if (request.length !== TAP_REQUEST_BYTES) throw new PeerError('TAP request of the wrong length');
  const sealed = unseal(request.subarray(0, RSA_BYTES), onionKeys);
  const rest = aesCtr(sealed.subarray(0, AES_KEY_BYTES), request.subarray(RSA_BYTES));
  const peerShare = Buffer.concat([sealed.subarray(AES_KEY_BYTES), rest]);
  wipe(sealed);
  const { share, withSecret } = startExchange();
  return withSecret(peerShare, (secret) => answerWithLegacyKeys(share, secret));
}

function unseal(block: Buffer, onionKeys: readonly KeyObject[]): Buffer {
  for (const key of onionKeys) {
    try {
      const sealed = privateDecrypt(key, block);
      if (sealed.length === AES_KEY_BYTES + SEALED_DH_BYTES) return sealed;
    } catch {
      // It may be for the previous key.
    }
  }
  throw new PeerError('TAP request for another onion key');
}
