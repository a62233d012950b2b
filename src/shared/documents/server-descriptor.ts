import { fromBase64, fromHex, ownedCopy, toBase64 } from '../bytes/encoding.ts';
import { sha1 } from '../crypto/digests.ts';
import { CertType, checkEdCert } from '../crypto/ed-cert.ts';
import { ed25519FromX25519 } from '../crypto/expanded-key.ts';
import { RSA_IDENTITY_BITS, recoverRsa } from '../crypto/rsa.ts';
import { type Endpoint, parseEndpoint } from '../policy/address.ts';
import { NO_PORTS, type PortSummary } from '../policy/port-summary.ts';
import { type PolicyRule, parseDescriptorRule } from '../policy/rule.ts';
import { RSA_KEY, readExitPorts, readFamily, readProtocols, readRsaKey } from './fields.ts';
import { errorAt } from './item.ts';
import { ED_CERT, RouterSignatures, readEdCert, SIGNATURE_RULES } from './router-signatures.ts';
import { grammar, type Section, tokenize } from './tokenizer.ts';
import { type Unverified, unverified, type Verified } from './unverified.ts';

export const MAX_DESCRIPTOR_BYTES = 20_000;

/** A descriptor of any age. Those from before 2016 lack what `DescriptorClaims` requires. */
export interface ArchivedDescriptorClaims {
  /** SHA-1 of the signed part, by which a consensus names it. */
  readonly digest: Buffer;
  readonly nickname: string;
  readonly rsaId: Buffer;
  /** PKCS#1 DER, as is `tapKey`. */
  readonly rsaIdentityKey: Buffer;
  readonly ed25519Id: Buffer | undefined;
  readonly ntorKey: Buffer | undefined;
  readonly tapKey: Buffer | undefined;
  /** IPv4 first. */
  readonly orPorts: readonly Endpoint[];
  readonly dirPort: number;
  readonly platform: string;
  readonly protocols: string | undefined;
  readonly publishedMs: number;
  /** When the first of the embedded certificates expires. */
  readonly certsExpireMs: number | undefined;
  readonly uptimeSeconds: number;
  /** In bytes per second. */
  readonly bandwidth: { readonly rate: number; readonly burst: number; readonly observed: number };
  readonly contact: string | undefined;
  /** `$FINGERPRINT`s in upper case and nicknames in lower case. */
  readonly family: readonly string[];
  /** Such as `ed25519:BASE64`, sorted. */
  readonly familyIds: readonly string[];
  readonly exitPolicy: readonly PolicyRule[];
  readonly exitPortsIpv6: PortSummary;
  readonly extraInfoDigest: Buffer | undefined;
  readonly extraInfoDigest256: Buffer | undefined;
  readonly isHibernating: boolean;
  readonly isHiddenServiceDir: boolean;
  readonly isTunnelledDirServer: boolean;
  readonly cachesExtraInfo: boolean;
  readonly bridgeDistribution: string | undefined;
}

export interface DescriptorClaims extends ArchivedDescriptorClaims {
  readonly ed25519Id: Buffer;
  readonly ntorKey: Buffer;
  readonly protocols: string;
  readonly certsExpireMs: number;
}

export type ServerDescriptor = Verified<DescriptorClaims>;

/** The time at which the embedded certificates must be valid. Without it their expiry is not judged. */
type At = [nowMs?: number];

const DESCRIPTOR = grammar('server descriptor', MAX_DESCRIPTOR_BYTES, {
  router: { occurs: 'once', position: 'first', minArgs: 5 },
  'master-key-ed25519': { occurs: 'optional', minArgs: 1 },
  'or-address': { occurs: 'any', minArgs: 1 },
  platform: { occurs: 'optional' },
  proto: { occurs: 'optional' },
  published: { occurs: 'once', minArgs: 2 },
  fingerprint: { occurs: 'optional' },
  uptime: { occurs: 'optional', minArgs: 1 },
  bandwidth: { occurs: 'once', minArgs: 3 },
  'extra-info-digest': { occurs: 'optional', minArgs: 1 },
  'caches-extra-info': { occurs: 'optional', maxArgs: 0 },
  'onion-key': { occurs: 'optional', maxArgs: 0, object: RSA_KEY },
  'signing-key': { occurs: 'once', maxArgs: 0, object: RSA_KEY },
  'onion-key-crosscert': { occurs: 'optional', maxArgs: 0, object: 'CROSSCERT' },
  'ntor-onion-key': { occurs: 'optional', minArgs: 1 },
  'ntor-onion-key-crosscert': { occurs: 'optional', minArgs: 1, maxArgs: 1, object: ED_CERT },
  family: { occurs: 'optional' },
  'family-cert': { occurs: 'any', object: 'FAMILY CERT' },
  hibernating: { occurs: 'optional', minArgs: 1 },
  'hidden-service-dir': { occurs: 'optional' },
  'tunnelled-dir-server': { occurs: 'optional', maxArgs: 0 },
  'bridge-distribution-request': { occurs: 'optional' },
  contact: { occurs: 'optional' },
  accept: { occurs: 'any', minArgs: 1, maxArgs: 1 },
  reject: { occurs: 'any', minArgs: 1, maxArgs: 1 },
  accept6: { occurs: 'any' },
  reject6: { occurs: 'any' },
  'ipv6-policy': { occurs: 'optional' },
  ...SIGNATURE_RULES,
});

/** A descriptor fit for today's network. For a batch: `parseEach(source, 'router', parseServerDescriptor)`. */
export function parseServerDescriptor(source: Buffer): Unverified<DescriptorClaims, At> {
  const { claims, verify } = parseArchivedDescriptor(source);
  const present = <T>(value: T | undefined, keyword: string): T => {
    if (value === undefined) throw errorAt(source, 0, `the server descriptor has no "${keyword}" line`);
    return value;
  };
  const modern = {
    ed25519Id: present(claims.ed25519Id, 'identity-ed25519'),
    certsExpireMs: present(claims.certsExpireMs, 'identity-ed25519'),
    ntorKey: present(claims.ntorKey, 'ntor-onion-key'),
    protocols: present(claims.protocols, 'proto'),
  };
  return unverified({ ...claims, ...modern }, verify);
}

export function parseArchivedDescriptor(source: Buffer): Unverified<ArchivedDescriptorClaims, At> {
  const section = tokenize(source, DESCRIPTOR);
  const signatures = new RouterSignatures(source, section);
  const claims = { digest: signatures.digest, ...readKeys(section, signatures), ...readDescription(section) };
  return unverified(claims, (nowMs?: number) => {
    signatures.checkEd25519(nowMs);
    signatures.checkRsa(readRsaKey(section.one('signing-key'), RSA_IDENTITY_BITS));
    if (claims.ed25519Id) checkCrossCerts(section, claims.rsaId, claims.ed25519Id, nowMs);
  });
}

function readKeys(section: Section, { identityCert }: RouterSignatures) {
  const rsaIdentityKey = section.one('signing-key').object;
  const rsaId = sha1(rsaIdentityKey);
  const fingerprint = section.optional('fingerprint');
  if (fingerprint && !fromHex(fingerprint.args.join(''))?.equals(rsaId)) fingerprint.fail('is not that of the key');

  const ed25519Id = identityCert?.signingKey && ownedCopy(identityCert.signingKey);
  if (ed25519Id) {
    const needed = ['ntor-onion-key', 'ntor-onion-key-crosscert'];
    if (section.has('onion-key') || section.has('onion-key-crosscert')) needed.push('onion-key', 'onion-key-crosscert');
    const lacking = needed.find((keyword) => !section.has(keyword));
    if (lacking) section.one('router').fail(`starts a descriptor that has no "${lacking}" line`);
  }
  const master = section.optional('master-key-ed25519');
  if (master && !ed25519Id?.equals(master.base64(0, 32))) master.fail('is not the key in "identity-ed25519"');
  if (!ed25519Id) section.optional('family-cert')?.fail('needs an "identity-ed25519" line');

  const familyKeys = section.all('family-cert').map((item) => readEdCert(item).signingKey ?? item.fail('names no key'));
  const expiries = section
    .all('identity-ed25519', 'ntor-onion-key-crosscert', 'family-cert')
    .map((item) => readEdCert(item).expiresMs);
  return {
    rsaId,
    rsaIdentityKey,
    ed25519Id,
    ntorKey: section.optional('ntor-onion-key')?.base64(0, 32),
    tapKey: section.optional('onion-key')?.object,
    familyIds: [...new Set(familyKeys.map((key) => `ed25519:${toBase64(key)}`))].sort(),
    certsExpireMs: expiries.length > 0 ? Math.min(...expiries) : undefined,
  };
}

function readDescription(section: Section) {
  const router = section.one('router');
  const bandwidth = section.one('bandwidth');
  const proto = section.optional('proto');
  const ipv6Policy = section.optional('ipv6-policy');
  const [extraSha1 = '', extraSha256 = ''] = section.optional('extra-info-digest')?.args ?? [];
  const owned = (digest: Buffer | undefined) => digest && ownedCopy(digest);
  return {
    nickname: router.nickname(0),
    orPorts: [
      { host: router.ipv4(1), port: router.integer(2, 1, 0xffff) },
      ...section.all('or-address').flatMap((item) => parseEndpoint(item.arg(0)) ?? []),
    ],
    dirPort: router.port(4),
    platform: section.optional('platform')?.text ?? '',
    protocols: proto && readProtocols(proto),
    publishedMs: section.one('published').time(),
    uptimeSeconds: section.optional('uptime')?.integer(0, 0, Number.MAX_SAFE_INTEGER) ?? 0,
    bandwidth: { rate: bandwidth.integer(0, 1), burst: bandwidth.integer(1), observed: bandwidth.integer(2) },
    contact: section.optional('contact')?.text,
    family: readFamily(section.optional('family')),
    exitPolicy: readExitPolicy(section),
    exitPortsIpv6: ipv6Policy ? readExitPorts(ipv6Policy) : NO_PORTS,
    extraInfoDigest: owned(fromHex(extraSha1, 20)),
    extraInfoDigest256: owned(fromBase64(extraSha256, 32)),
    isHibernating: (section.optional('hibernating')?.arg(0) ?? '0') !== '0',
    isHiddenServiceDir: section.has('hidden-service-dir'),
    isTunnelledDirServer: section.has('tunnelled-dir-server'),
    cachesExtraInfo: section.has('caches-extra-info'),
    bridgeDistribution: section.optional('bridge-distribution-request')?.text,
  };
}

function readExitPolicy(section: Section): PolicyRule[] {
  section.all('accept6', 'reject6')[0]?.fail('is not allowed in a descriptor');
  const items = section.all('accept', 'reject');
  if (items.length === 0) section.one('router').fail('starts a descriptor that has no "accept" or "reject" line');
  return items.flatMap((item) =>
    item.blame(() => parseDescriptorRule(item.keyword === 'accept' ? 'accept' : 'reject', item.arg(0))),
  );
}

/** Each onion key and family key must vouch for this identity, so that no relay can claim another's. */
function checkCrossCerts(section: Section, rsaId: Buffer, ed25519Id: Buffer, nowMs: number | undefined): void {
  const tap = section.optional('onion-key-crosscert');
  if (tap) {
    const expected = Buffer.concat([rsaId, ed25519Id]);
    const signed = recoverRsa(readRsaKey(section.one('onion-key'), RSA_IDENTITY_BITS), tap.object);
    if (!signed?.subarray(0, expected.length).equals(expected)) tap.fail('does not certify this relay');
  }
  const ntor = section.one('ntor-onion-key-crosscert');
  const ntorKey = section.one('ntor-onion-key');
  const ntorSigner = ed25519FromX25519(ntorKey.base64(0, 32), ntor.integer(0, 0, 1)) ?? ntorKey.fail('is not a key');
  for (const item of [ntor, ...section.all('family-cert')]) {
    const cert = readEdCert(item);
    const demands = item === ntor ? { type: CertType.NTOR_CROSS, signer: ntorSigner } : { type: CertType.FAMILY };
    item.blame(() => checkEdCert(cert, { ...demands, nowMs }));
    if (!cert.certifiedKey.equals(ed25519Id)) item.fail('does not certify this relay');
  }
}
