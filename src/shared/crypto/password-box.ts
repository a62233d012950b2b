import { createHash, hkdfSync, randomBytes, scryptSync } from 'node:crypto';
import { ownedCopy, secretsEqual } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { aesCtr, hmacSha256, SHA256_BYTES, wipe } from './digests.ts';

// tor's "pwbox", in which a master key is encrypted under a passphrase.

const MAGIC = Buffer.from('TORBOX00');
const Stretch = { RFC2440: 0, SCRYPT: 2 } as const;
const SCRYPT_SALT_BYTES = 16;
const RFC2440_SALT_BYTES = 8;
const IV_BYTES = 16;
const AES_KEY_BYTES = 16;
const KEYS_BYTES = AES_KEY_BYTES + SHA256_BYTES;
const PADDED_TO = 128;
/** 62 MiB of hashing, where tor does 64 KiB. */
const HIGHEST_RFC2440_COST = Buffer.of(255);
/** Far above what tor writes, yet low enough that a damaged file cannot take hours or all memory. */
const MAX_SCRYPT_BYTES = 2 ** 29;
const MAX_LOG_WORK = 24;

/** Never with scrypt, which Debian's tor cannot read. */
export function sealBox(secret: Buffer, passphrase: Buffer): Buffer {
  const recipe = Buffer.concat([Buffer.of(Stretch.RFC2440), randomBytes(RFC2440_SALT_BYTES), HIGHEST_RFC2440_COST]);
  const keys = stretch(new Reader(recipe), passphrase);
  const iv = randomBytes(IV_BYTES);
  const plain = Buffer.alloc(Math.ceil((4 + secret.length) / PADDED_TO) * PADDED_TO);
  plain.set(secret, plain.writeUInt32BE(secret.length));
  const box = new Writer().bytes(MAGIC).sized8(recipe).bytes(iv);
  box.bytes(aesCtr(keys.subarray(0, AES_KEY_BYTES), plain, iv));
  box.bytes(hmacSha256(keys.subarray(AES_KEY_BYTES), box.finish()));
  wipe(keys, plain);
  return box.finish();
}

/** Undefined if the passphrase is wrong. Throws if this is no box. */
export function openBox(box: Buffer, passphrase: Buffer): Buffer | undefined {
  const reader = new Reader(box);
  if (!reader.take(MAGIC.length).equals(MAGIC)) throw new Error('not an encrypted key');
  const recipe = reader.nested(reader.u8());
  const iv = reader.take(IV_BYTES);
  const sealed = reader.take(reader.remaining - SHA256_BYTES);
  const keys = stretch(recipe, passphrase);
  const mac = hmacSha256(keys.subarray(AES_KEY_BYTES), box.subarray(0, reader.offset));
  const plain = secretsEqual(mac, reader.rest()) ? aesCtr(keys.subarray(0, AES_KEY_BYTES), sealed, iv) : undefined;
  const secret = plain && ownedCopy(plain.subarray(4, 4 + plain.readUInt32BE(0)));
  wipe(keys, plain);
  return secret;
}

function stretch(recipe: Reader, passphrase: Buffer): Buffer {
  const method = recipe.u8();
  if (method === Stretch.RFC2440) return stretchRfc2440(recipe.take(RFC2440_SALT_BYTES), recipe.u8(), passphrase);
  if (method === Stretch.SCRYPT) {
    const salt = recipe.take(SCRYPT_SALT_BYTES);
    const logCost = recipe.u8();
    const packed = recipe.u8();
    const [logR, logP] = [packed >> 4, packed & 15];
    const costs = { N: 2 ** logCost, r: 2 ** logR, p: 2 ** logP, maxmem: MAX_SCRYPT_BYTES };
    if (logCost + logR + logP <= MAX_LOG_WORK) return scryptSync(passphrase, salt, KEYS_BYTES, costs);
  }
  throw new Error('unknown or excessive key derivation');
}

function stretchRfc2440(salt: Buffer, coded: number, passphrase: Buffer): Buffer {
  const unit = Buffer.concat([salt, passphrase]);
  const repeated = Buffer.alloc((16 + (coded & 15)) << ((coded >> 4) + 6), unit);
  const digest = createHash('sha1').update(repeated).digest();
  const keys = Buffer.from(hkdfSync('sha256', digest, salt, 'EXPAND', KEYS_BYTES));
  wipe(unit, repeated, digest);
  return keys;
}
