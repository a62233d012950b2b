import { buildEdCert, CertType } from '../../src/shared/crypto/ed-cert.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { makeLinkCredentials } from '../../src/shared/crypto/link-certs.ts';
import { generateRsaKey } from '../../src/shared/crypto/rsa.ts';
import { DAY_MS } from '../../src/shared/util/time.ts';

/** The keys of a new relay, in memory only. */
export async function freshLinkKeys(nowMs = Date.now()) {
  const [rsaIdentity, tlsKey] = await Promise.all([generateRsaKey(), generateRsaKey(2048)]);
  const master = ephemeralSigner();
  const signingKey = ephemeralSigner();
  const signingCert = buildEdCert(master, {
    type: CertType.SIGNING,
    certifiedKey: signingKey.publicKey,
    expiresMs: nowMs + 30 * DAY_MS,
    includeSigningKey: true,
  });
  return { rsaIdentity, tlsKey, ed25519Id: master.publicKey, signingKey, signingCert };
}

export async function freshLinkCredentials(nowMs = Date.now()) {
  return makeLinkCredentials(await freshLinkKeys(nowMs), nowMs);
}
