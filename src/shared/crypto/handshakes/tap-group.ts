import { createPrivateKey, createPublicKey, diffieHellman, randomBytes } from 'node:crypto';
import { PeerError } from '../../errors.ts';
import { der, derInteger, Tag, withoutLeadingZeros } from '../der.ts';
import { wipe } from '../digests.ts';

// Node's DiffieHellman class tests the prime each time one is made, which takes 20 ms. Key objects do not.

export const DH_BYTES = 128;

/** The second Oakley group of RFC 2409. */
const PRIME =
  'ffffffffffffffffc90fdaa22168c234c4c6628b80dc1cd129024e088a67cc74020bbea63b139b22514a08798e3404dd' +
  'ef9519b3cd3a431b302b0a6df25f14374fe1356d6d51c245e485b576625e7ec6f44c42e9a637ed6b0bff5cb6f406b7ed' +
  'ee386bfb5a899fa5ae9f24117c4b1fe649286651ece65381ffffffffffffffff';
const GENERATOR = Buffer.of(2);
const EXPONENT_BYTES = 40;
const DH_KEY_AGREEMENT = Buffer.from('06092a864886f70d010301', 'hex');
const GROUP = der(Tag.SEQUENCE, derInteger(Buffer.from(PRIME, 'hex')), derInteger(GENERATOR));
const ALGORITHM = der(Tag.SEQUENCE, DH_KEY_AGREEMENT, GROUP);

interface TapExchange {
  readonly share: Buffer;
  /** The secret has no leading zeros, as in tor, and is wiped after `use`. */
  withSecret<T>(peerShare: Buffer, use: (secret: Buffer) => T): T;
}

export function startExchange(): TapExchange {
  const exponent = randomBytes(EXPONENT_BYTES);
  const integer = derInteger(exponent);
  const octets = der(Tag.OCTETS, integer);
  const pkcs8 = der(Tag.SEQUENCE, derInteger(Buffer.of(0)), ALGORITHM, octets);
  const privateKey = createPrivateKey({ key: pkcs8, format: 'der', type: 'pkcs8' });
  wipe(exponent, integer, octets, pkcs8);
  const raise = (base: Buffer): Buffer => {
    const key = der(Tag.SEQUENCE, ALGORITHM, der(Tag.BITS, Buffer.of(0), derInteger(base)));
    return diffieHellman({ privateKey, publicKey: createPublicKey({ key, format: 'der', type: 'spki' }) });
  };
  return {
    share: Buffer.concat([Buffer.alloc(DH_BYTES), raise(GENERATOR)]).subarray(-DH_BYTES),
    withSecret(peerShare, use) {
      const value = BigInt(`0x${peerShare.toString('hex')}`);
      if (value <= 1n || value >= BigInt(`0x${PRIME}`) - 1n) throw new PeerError('degenerate TAP key');
      const secret = raise(peerShare);
      try {
        return use(withoutLeadingZeros(secret));
      } finally {
        wipe(secret);
      }
    },
  };
}
