import {
  createDiffieHellmanGroup,
  type DiffieHellmanGroup,
  type KeyObject,
  privateDecrypt,
  publicEncrypt,
  randomBytes,
} from 'node:crypto';
import { Reader } from '../../bytes/reader.ts';
import { PeerError } from '../../errors.ts';
import { aesCtr, SHA1_BYTES, wipe } from '../digests.ts';
import { answerWithLegacyKeys, confirmLegacyKeys } from './fast.ts';
import type { ClientHandshake, HandshakeAnswer } from './hop-keys.ts';

export const TAP_REQUEST_BYTES = 186;
export const TAP_REPLY_BYTES = 148;

const DH_BYTES = 128;
const RSA_BYTES = 128;
const AES_KEY_BYTES = 16;
/** How much of g^x fits in the RSA block beside the AES key and OAEP's padding. */
const SEALED_DH_BYTES = 70;

export function startTap(onionKey: KeyObject): ClientHandshake {
  const { group, share } = startExchange();
  const aesKey = randomBytes(AES_KEY_BYTES);
  const sealed = Buffer.concat([aesKey, share.subarray(0, SEALED_DH_BYTES)]);
  const request = Buffer.concat([publicEncrypt(onionKey, sealed), aesCtr(aesKey, share.subarray(SEALED_DH_BYTES))]);
  wipe(aesKey, sealed);
  return {
    request,
    finish(reply) {
      const reader = new Reader(reply);
      return withSecret(group, reader.take(DH_BYTES), (secret) => confirmLegacyKeys(reader.take(SHA1_BYTES), secret));
    },
  };
}

export function answerTap(request: Buffer, onionKeys: readonly KeyObject[]): HandshakeAnswer {
  if (request.length !== TAP_REQUEST_BYTES) throw new PeerError('TAP request of the wrong length');
  const sealed = unseal(request.subarray(0, RSA_BYTES), onionKeys);
  const rest = aesCtr(sealed.subarray(0, AES_KEY_BYTES), request.subarray(RSA_BYTES));
  const peerShare = Buffer.concat([sealed.subarray(AES_KEY_BYTES), rest]);
  wipe(sealed);
  const { group, share } = startExchange();
  return withSecret(group, peerShare, (secret) => answerWithLegacyKeys(share, secret));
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

function startExchange(): { group: DiffieHellmanGroup; share: Buffer } {
  const group = createDiffieHellmanGroup('modp2');
  const share = group.generateKeys();
  return { group, share: Buffer.concat([Buffer.alloc(DH_BYTES - share.length), share]) };
}

function withSecret<T>(group: DiffieHellmanGroup, peerShare: Buffer, use: (secret: Buffer) => T): T {
  const value = BigInt(`0x${peerShare.toString('hex')}`);
  if (value <= 1n || value >= BigInt(`0x${group.getPrime('hex')}`) - 1n) throw new PeerError('degenerate TAP key');
  const secret = group.computeSecret(peerShare);
  try {
    // Node pads the secret to the size of the group, and tor does not.
    return use(secret.subarray(secret.findIndex((byte) => byte !== 0)));
  } finally {
    wipe(secret);
  }
}
