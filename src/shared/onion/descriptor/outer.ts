import { toBase64 } from '../../bytes/encoding.ts';
import { buildEdCert, CertType, checkEdCert, parseEdCert } from '../../crypto/ed-cert.ts';
import { ED25519_SIGNATURE_BYTES, type Ed25519Signer, verifyEd25519 } from '../../crypto/ed25519.ts';
import { line, object } from '../../documents/format.ts';
import type { Item } from '../../documents/item.ts';
import { grammar, tokenize } from '../../documents/tokenizer.ts';
import { HOUR_MS } from '../../util/time.ts';

/** The most that we parse, whatever the consensus allows. */
export const MAX_DESCRIPTOR_BYTES = 128 * 1024;
export const DESCRIPTOR_LIFETIME_MINUTES = 180;

const MAX_LIFETIME_MINUTES = 720;
const CERT_LIFETIME_MS = 54 * HOUR_MS;
const SIGNATURE_PREFIX = Buffer.from('Tor onion service descriptor sig v3');

const OUTER = grammar('onion service descriptor', MAX_DESCRIPTOR_BYTES, {
  'hs-descriptor': { occurs: 'once', position: 'first', minArgs: 1, maxArgs: 1 },
  'descriptor-lifetime': { occurs: 'once', minArgs: 1, maxArgs: 1 },
  'descriptor-signing-key-cert': { occurs: 'once', object: 'ED25519 CERT' },
  'revision-counter': { occurs: 'once', minArgs: 1, maxArgs: 1 },
  superencrypted: { occurs: 'once', object: 'MESSAGE' },
  signature: { occurs: 'once', position: 'last', minArgs: 1, maxArgs: 1 },
});

/** What a directory learns from a descriptor. */
export interface DescriptorSummary {
  readonly blindedKey: Buffer;
  readonly revision: bigint;
  readonly lifetimeMinutes: number;
}

interface OuterLayer extends DescriptorSummary {
  readonly signingKey: Buffer;
  readonly certExpiresMs: number;
  readonly superencrypted: Buffer;
}

/** Parses the layer that anyone can read, and checks its certificate and signature. Without `nowMs`, not its expiry. */
export function verifyOuterLayer(text: Buffer, nowMs: number | undefined): OuterLayer {
  const section = tokenize(text, OUTER);
  section.one('hs-descriptor').integer(0, 3, 3);
  const lifetimeMinutes = section.one('descriptor-lifetime').integer(0, 0, MAX_LIFETIME_MINUTES);
  const revision = readRevision(section.one('revision-counter'));
  const cert = readCert(section.one('descriptor-signing-key-cert'), { type: CertType.ONION_DESCRIPTOR_SIGNING, nowMs });
  const signature = section.one('signature');
  const signed = Buffer.concat([SIGNATURE_PREFIX, text.subarray(0, signature.start)]);
  if (!verifyEd25519(cert.certifiedKey, signed, signature.base64(0, ED25519_SIGNATURE_BYTES))) {
    signature.fail('does not verify');
  }
  return {
    blindedKey: cert.signer,
    signingKey: cert.certifiedKey,
    certExpiresMs: cert.expiresMs,
    revision,
    lifetimeMinutes,
    superencrypted: section.one('superencrypted').object,
  };
}

export function signOuterLayer(
  keys: { readonly blinded: Ed25519Signer; readonly signer: Ed25519Signer },
  fields: { readonly revision: bigint; readonly superencrypted: Buffer; readonly nowMs: number },
): string {
  const body = [
    line('hs-descriptor', 3),
    line('descriptor-lifetime', DESCRIPTOR_LIFETIME_MINUTES),
    line('descriptor-signing-key-cert'),
    certObject(keys.blinded, CertType.ONION_DESCRIPTOR_SIGNING, keys.signer.publicKey, fields.nowMs),
    line('revision-counter', String(fields.revision)),
    line('superencrypted'),
    object('MESSAGE', fields.superencrypted),
  ].join('');
  return body + line('signature', toBase64(keys.signer.sign(Buffer.concat([SIGNATURE_PREFIX, Buffer.from(body)]))));
}

/** Dated from the start of the hour, which says little about the host's clock. */
export function certObject(signer: Ed25519Signer, type: number, certifiedKey: Buffer, nowMs: number): string {
  const expiresMs = nowMs - (nowMs % HOUR_MS) + CERT_LIFETIME_MS;
  return object('ED25519 CERT', buildEdCert(signer, { type, certifiedKey, expiresMs, includeSigningKey: true }));
}

export function readCert(item: Item, demands: Parameters<typeof checkEdCert>[1]) {
  return item.blame(() => {
    const cert = parseEdCert(item.object);
    return { certifiedKey: cert.certifiedKey, expiresMs: cert.expiresMs, signer: checkEdCert(cert, demands) };
  });
}

function readRevision(item: Item): bigint {
  const revision = /^\d{1,20}$/.test(item.arg(0)) ? BigInt(item.arg(0)) : undefined;
  return revision !== undefined && revision < 2n ** 64n ? revision : item.fail('needs a 64-bit number');
}
