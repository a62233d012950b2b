import { secretsEqual } from '../bytes/encoding.ts';
import { Reader } from '../bytes/reader.ts';
import { Writer } from '../bytes/writer.ts';
import { readExtensions, writeExtensions } from '../cells/extensions.ts';
import { ED25519_KEY_BYTES, type Ed25519Signer, verifyEd25519 } from '../crypto/ed25519.ts';
import { PeerError } from '../errors.ts';
import { MAC_BYTES, mac } from './mac.ts';

const SIGNATURE_PREFIX = Buffer.from('Tor establish-intro cell v1');
const KEY_IS_ED25519 = 2;
const DOS_EXTENSION = 1;
const DosParameter = { RATE: 1, BURST: 2 } as const;
const DOS_PARAMETER_BYTES = 9;
const MAX_DOS_VALUE = 2 ** 31 - 1;

/** How many introductions an introduction point is to pass on. */
export interface IntroLimit {
  readonly perSecond: number;
  readonly burst: number;
}

interface EstablishIntro {
  readonly authKey: Buffer;
  /** Undefined leaves it to the consensus. */
  readonly limit: IntroLimit | 'none' | undefined;
}

export function writeAuthKey(writer: Writer, authKey: Buffer): Writer {
  return writer.u8(KEY_IS_ED25519).sized16(authKey);
}

export function readAuthKey(reader: Reader): Buffer {
  if (reader.u8() !== KEY_IS_ED25519 || reader.u16() !== ED25519_KEY_BYTES) {
    throw new PeerError('the introduction key is not an Ed25519 key');
  }
  return reader.take(ED25519_KEY_BYTES);
}

/** `circuitNonce` is the KH of the hop, which ties the message to its circuit. */
export function encodeEstablishIntro(signer: Ed25519Signer, circuitNonce: Buffer, limit?: IntroLimit): Buffer {
  const extensions = new Map<number, Buffer>();
  if (limit) {
    const parameters = new Writer().u8(2).u8(DosParameter.RATE).u64(limit.perSecond);
    extensions.set(DOS_EXTENSION, parameters.u8(DosParameter.BURST).u64(limit.burst).finish());
  }
  const writer = writeExtensions(writeAuthKey(new Writer(), signer.publicKey), extensions);
  writer.bytes(mac(circuitNonce, writer.finish()));
  return writer.sized16(signer.sign(Buffer.concat([SIGNATURE_PREFIX, writer.finish()]))).finish();
}

export function verifyEstablishIntro(body: Buffer, circuitNonce: Buffer): EstablishIntro {
  const reader = new Reader(body);
  const authKey = readAuthKey(reader);
  const dos = readExtensions(reader).get(DOS_EXTENSION);
  const expected = mac(circuitNonce, body.subarray(0, reader.offset));
  if (!secretsEqual(expected, reader.take(MAC_BYTES))) throw new PeerError('ESTABLISH_INTRO is for another circuit');
  const signed = Buffer.concat([SIGNATURE_PREFIX, body.subarray(0, reader.offset)]);
  if (!verifyEd25519(authKey, signed, reader.take(reader.u16()))) {
    throw new PeerError('ESTABLISH_INTRO has a bad signature');
  }
  return { authKey, limit: dos && readLimit(new Reader(dos)) };
}

/** An extension that we cannot understand is ignored. One with values that make no sense turns the limit off. */
function readLimit(reader: Reader): EstablishIntro['limit'] {
  const count = reader.remaining > 0 ? reader.u8() : Number.POSITIVE_INFINITY;
  if (reader.remaining < count * DOS_PARAMETER_BYTES) return undefined;
  let perSecond = 0;
  let burst = 0;
  for (let left = count; left > 0; left--) {
    const type = reader.u8();
    if (type === DosParameter.RATE) perSecond = Number(reader.u64());
    else if (type === DosParameter.BURST) burst = Number(reader.u64());
    else return undefined;
  }
  return perSecond > 0 && perSecond <= burst && burst <= MAX_DOS_VALUE ? { perSecond, burst } : 'none';
}
