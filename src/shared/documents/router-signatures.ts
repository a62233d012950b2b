import type { KeyObject } from 'node:crypto';
import { toBase64 } from '../bytes/encoding.ts';
import { sha1, sha256 } from '../crypto/digests.ts';
import { CertType, checkEdCert, type EdCert, parseEdCert } from '../crypto/ed-cert.ts';
import { ED25519_SIGNATURE_BYTES, type Ed25519Signer, verifyEd25519 } from '../crypto/ed25519.ts';
import { signRsa, verifyRsa } from '../crypto/rsa.ts';
import { object } from './format.ts';
import type { Item } from './item.ts';
import type { ItemRule, Section } from './tokenizer.ts';

// Server descriptors and extra-info documents open and close alike: a certificate on top, two signatures at the end.

export const ED_CERT = 'ED25519 CERT';
const ED_SIGNATURE_PREFIX = 'Tor router descriptor signature v1';

/** The Ed25519 items are optional here because archived documents lack them. */
export const SIGNATURE_RULES: Record<string, ItemRule> = {
  'identity-ed25519': { occurs: 'optional', object: ED_CERT },
  'router-sig-ed25519': { occurs: 'optional', minArgs: 1 },
  'router-signature': { occurs: 'once', position: 'last', maxArgs: 0, object: 'SIGNATURE' },
};

export interface RouterSigningKeys {
  /** The secret RSA identity key. */
  readonly rsaIdentity: KeyObject;
  /** The medium-term Ed25519 key, and the type 4 certificate in which the master key certifies it. */
  readonly signingKey: Ed25519Signer;
  readonly signingCert: Buffer;
}

export interface SignedDocument {
  readonly text: string;
  /** SHA-1 of the signed part: the name by which other documents refer to this one. */
  readonly digest: Buffer;
}

/** Adds the two signatures. `body` must carry the signing certificate as its second item. */
export function signRouterDocument(body: string, keys: RouterSigningKeys): SignedDocument {
  const edSigned = `${body}router-sig-ed25519 `;
  const edSignature = keys.signingKey.sign(sha256(ED_SIGNATURE_PREFIX, edSigned));
  const rsaSigned = `${edSigned}${toBase64(edSignature)}\nrouter-signature\n`;
  const digest = sha1(rsaSigned);
  return { text: rsaSigned + object('SIGNATURE', signRsa(keys.rsaIdentity, digest)), digest };
}

export function readEdCert(item: Item): EdCert {
  return item.blame(() => parseEdCert(item.object));
}

export class RouterSignatures {
  readonly digest: Buffer;
  readonly identityCert: EdCert | undefined;
  readonly #source: Buffer;
  readonly #section: Section;

  constructor(source: Buffer, section: Section) {
    this.#source = source;
    this.#section = section;
    const rsaSignature = section.one('router-signature');
    this.digest = sha1(source.subarray(section.start, source.indexOf('\n', rsaSignature.start) + 1));
    const identity = section.optional('identity-ed25519');
    const edSignature = section.optional('router-sig-ed25519');
    if (identity && identity.start !== section.items[0]?.end) identity.fail('must be the second item');
    if (edSignature && edSignature.end !== rsaSignature.start) edSignature.fail('must be the last item but one');
    if (!edSignature) identity?.fail('needs a "router-sig-ed25519" line');
    if (!identity) edSignature?.fail('needs an "identity-ed25519" line');
    this.identityCert = identity && readEdCert(identity);
    if (!this.identityCert?.signingKey) identity?.fail('does not name the master key');
  }

  checkEd25519(nowMs: number | undefined): void {
    const cert = this.identityCert;
    if (!cert) return;
    this.#section.one('identity-ed25519').blame(() => checkEdCert(cert, { type: CertType.SIGNING, nowMs }));
    const item = this.#section.one('router-sig-ed25519');
    const digest = sha256(ED_SIGNATURE_PREFIX, this.#source.subarray(this.#section.start, item.argsStart));
    if (!verifyEd25519(cert.certifiedKey, digest, item.base64(0, ED25519_SIGNATURE_BYTES))) {
      item.fail('does not match the document');
    }
  }

  checkRsa(identityKey: KeyObject): void {
    const item = this.#section.one('router-signature');
    if (!verifyRsa(identityKey, this.digest, item.object)) item.fail('does not match the document');
  }
}
