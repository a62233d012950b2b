import { randomBytes } from 'node:crypto';
import { buildEdCert, CertType } from '../../src/shared/crypto/ed-cert.ts';
import { ephemeralSigner } from '../../src/shared/crypto/ed25519.ts';
import { generateRsaKey, rsaFingerprint } from '../../src/shared/crypto/rsa.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { buildConsensus } from '../../src/shared/documents/build-consensus.ts';
import { buildExtraInfo, buildServerDescriptor } from '../../src/shared/documents/build-descriptor.ts';
import { requireMajority, tallySignatures } from '../../src/shared/documents/consensus-signatures.ts';
import { buildKeyCertificate } from '../../src/shared/documents/key-certificate.ts';
import { OUR_PROTOCOLS } from '../../src/shared/documents/protocols.ts';
import { parsePolicy } from '../../src/shared/policy/rule.ts';
import { DAY_MS, HOUR_MS } from '../../src/shared/util/time.ts';

export const SAMPLE_MS = Date.UTC(2026, 0, 2, 3);

/** Fresh keys, and functions that sign documents with them. */
export async function sampleRelay(nowMs = SAMPLE_MS) {
  const [master, signingKey] = [ephemeralSigner(), ephemeralSigner()];
  const keys = {
    rsaIdentity: await generateRsaKey(),
    tapKey: await generateRsaKey(),
    ntorKey: x25519KeyPair(),
    familyCerts: [],
    signingKey,
    signingCert: buildEdCert(master, {
      type: CertType.SIGNING,
      certifiedKey: signingKey.publicKey,
      expiresMs: nowMs + 7 * DAY_MS,
      includeSigningKey: true,
    }),
  };
  const base = {
    nickname: 'sample',
    orPorts: [{ host: '127.0.0.1', port: 9001 }],
    platform: 'Ramson 0.1.0',
    protocols: OUR_PROTOCOLS,
    publishedMs: nowMs,
    uptimeSeconds: 5,
    bandwidth: { rate: 3000, burst: 4000, observed: 2000 },
    exitPolicy: parsePolicy('reject *:*'),
  };
  return {
    keys,
    rsaId: rsaFingerprint(keys.rsaIdentity),
    ed25519Id: master.publicKey,
    descriptor: (fields = {}, otherKeys = {}) =>
      buildServerDescriptor({ ...base, ...fields }, { ...keys, ...otherKeys }),
    inFamily: (familyKey) => {
      const fields = { type: CertType.FAMILY, certifiedKey: master.publicKey, expiresMs: nowMs + 30 * DAY_MS };
      return { familyCerts: [buildEdCert(familyKey, { ...fields, includeSigningKey: true })] };
    },
    extraInfo: (lines = []) => buildExtraInfo({ ...base, lines }, keys),
  };
}

export async function sampleAuthority() {
  const keys = { identityKey: await generateRsaKey(), signingKey: await generateRsaKey() };
  const lifetime = { publishedMs: SAMPLE_MS - DAY_MS, expiresMs: SAMPLE_MS + DAY_MS, dirAddress: undefined };
  return { ...keys, identity: rsaFingerprint(keys.identityKey), certificate: buildKeyCertificate(lifetime, keys) };
}

/** The two steps that a node takes, one in a worker and one in its store. */
export function verifyConsensus(claims, trust) {
  requireMajority(tallySignatures(claims.signatures, trust));
  return claims;
}

export function sampleEntry(fields = {}) {
  return {
    nickname: 'sample',
    rsaId: randomBytes(20),
    digest: randomBytes(20),
    publishedMs: SAMPLE_MS,
    orPorts: [{ host: '192.0.2.1', port: 9001 }],
    dirPort: 0,
    flags: ['Fast', 'Running'],
    version: 'Tor 0.4.9.11',
    protocols: OUR_PROTOCOLS,
    bandwidth: 100,
    isUnmeasured: false,
    exitPorts: 'accept 80,443',
    ...fields,
  };
}

export function sampleConsensus(authorities, fields = {}) {
  const protocols = { client: 'Link=4', relay: 'Link=4-5' };
  const dirPort = { host: '127.0.0.1', port: 80 };
  return buildConsensus(
    {
      flavor: 'ns',
      method: 35,
      validAfterMs: SAMPLE_MS,
      freshUntilMs: SAMPLE_MS + HOUR_MS,
      validUntilMs: SAMPLE_MS + 3 * HOUR_MS,
      voteSeconds: 300,
      distSeconds: 300,
      clientVersions: [],
      serverVersions: [],
      knownFlags: ['Fast', 'Running'],
      protocols: { required: protocols, recommended: protocols },
      params: new Map([['cc_alg', 2]]),
      voters: authorities.map(({ identity }) => ({ nickname: 'authority', identity, dirPort, orPort: 443 })),
      bandwidthWeights: new Map([['Wgg', 5000]]),
      entries: [sampleEntry(), sampleEntry()],
      ...fields,
    },
    authorities,
  );
}
