import type { KeyObject } from 'node:crypto';
import { toBase64, toHex } from '../bytes/encoding.ts';
import { sha256 } from '../crypto/digests.ts';
import { buildEdCert, CertType, parseEdCert } from '../crypto/ed-cert.ts';
import { ExpandedKey } from '../crypto/expanded-key.ts';
import { rsaFingerprint, rsaPublicDer, signRsa } from '../crypto/rsa.ts';
import type { X25519KeyPair } from '../crypto/x25519.ts';
import { OperatorError } from '../errors.ts';
import { type Endpoint, formatEndpoint, isIpv6 } from '../policy/address.ts';
import { formatSummary, summarize, summaryRejectsAll } from '../policy/port-summary.ts';
import { formatRule, type PolicyRule } from '../policy/rule.ts';
import { DAY_MS, formatTime } from '../util/time.ts';
import { MAX_EXTRA_INFO_BYTES } from './extra-info.ts';
import { RSA_KEY } from './fields.ts';
import { line, object, optionalLine } from './format.ts';
import { ED_CERT, type RouterSigningKeys, type SignedDocument, signRouterDocument } from './router-signatures.ts';
import { type DescriptorClaims, MAX_DESCRIPTOR_BYTES } from './server-descriptor.ts';

const NTOR_CROSS_CERT_LIFETIME_MS = 28 * DAY_MS;
const MAX_BANDWIDTH = 2 ** 31 - 1;

export interface DescriptorKeys extends RouterSigningKeys {
  readonly ntorKey: X25519KeyPair;
  /** The secret TAP key. Authorities refuse a descriptor without one. */
  readonly tapKey: KeyObject | undefined;
  readonly familyCerts: readonly Buffer[];
}

type Essential = 'nickname' | 'platform' | 'protocols' | 'publishedMs' | 'uptimeSeconds' | 'bandwidth';
type Optional = 'dirPort' | 'contact' | 'family' | 'bridgeDistribution' | `is${string}` | 'cachesExtraInfo';

export interface DescriptorFields
  extends Pick<DescriptorClaims, Essential>,
    Partial<Pick<DescriptorClaims, Optional & keyof DescriptorClaims>> {
  /** IPv4 first. */
  readonly orPorts: readonly Endpoint[];
  /** Both families: the IPv6 rules are published as a summary. */
  readonly exitPolicy: readonly PolicyRule[];
  readonly extraInfo?: SignedDocument | undefined;
  /** Further lines without their newlines, such as `overload-general 1 ...`. */
  readonly otherLines?: readonly string[];
}

/** Throws an OperatorError if the result is more than authorities accept. */
export function buildServerDescriptor(fields: DescriptorFields, keys: DescriptorKeys): SignedDocument {
  const [ipv4, ...otherPorts] = fields.orPorts;
  if (!ipv4 || isIpv6(ipv4.host)) throw new OperatorError('A relay descriptor needs an IPv4 address and ORPort.');
  const masterKey = parseEdCert(keys.signingCert).signingKey;
  if (!masterKey) throw new OperatorError('The Ed25519 signing certificate does not name the master key.');
  const { bandwidth, extraInfo } = fields;
  const rates = [Math.max(1, bandwidth.rate), bandwidth.burst, bandwidth.observed];
  const flag = (keyword: string, isSet: boolean | undefined) => (isSet ? line(keyword) : '');
  const body = [
    line('router', fields.nickname, ipv4.host, ipv4.port, 0, fields.dirPort ?? 0),
    identityItem(keys),
    line('master-key-ed25519', toBase64(masterKey)),
    ...otherPorts.map((endpoint) => line('or-address', formatEndpoint(endpoint))),
    line('platform', fields.platform),
    line('proto', fields.protocols),
    line('published', formatTime(fields.publishedMs)),
    line('fingerprint', toHex(rsaFingerprint(keys.rsaIdentity)).replace(/.{4}(?!$)/g, '$& ')),
    line('uptime', Math.max(0, Math.floor(fields.uptimeSeconds))),
    line('bandwidth', ...rates.map((rate) => Math.min(Math.floor(rate), MAX_BANDWIDTH))),
    extraInfo ? line('extra-info-digest', toHex(extraInfo.digest), toBase64(sha256(extraInfo.text))) : '',
    flag('caches-extra-info', fields.cachesExtraInfo),
    ...keyItems(keys, masterKey, fields.publishedMs),
    optionalLine('family', fields.family?.join(' ')),
    flag('hibernating 1', fields.isHibernating),
    flag('hidden-service-dir', fields.isHiddenServiceDir),
    optionalLine('contact', fields.contact),
    optionalLine('bridge-distribution-request', fields.bridgeDistribution),
    line('ntor-onion-key', toBase64(keys.ntorKey.publicKey)),
    ...(fields.otherLines ?? []).map((text) => line(text)),
    ...policyLines(fields.exitPolicy),
    flag('tunnelled-dir-server', fields.isTunnelledDirServer),
  ];
  const signed = signRouterDocument(body.join(''), keys);
  const bytes = Buffer.byteLength(signed.text);
  if (bytes <= MAX_DESCRIPTOR_BYTES) return signed;
  throw new OperatorError(
    `The relay's descriptor would have ${bytes} bytes, and authorities take ${MAX_DESCRIPTOR_BYTES}. ` +
      'Shorten ExitPolicy, MyFamily or ContactInfo.',
  );
}

interface ExtraInfoFields {
  readonly nickname: string;
  /** The same as the descriptor's. */
  readonly publishedMs: number;
  /** Statistics, without their newlines, the most important first: those that do not fit are left out. */
  readonly lines: readonly string[];
}

export function buildExtraInfo(fields: ExtraInfoFields, keys: RouterSigningKeys): SignedDocument {
  const roomForSignatures = 400;
  let body =
    line('extra-info', fields.nickname, toHex(rsaFingerprint(keys.rsaIdentity))) +
    identityItem(keys) +
    line('published', formatTime(fields.publishedMs));
  for (const text of fields.lines) {
    const longer = body + line(text);
    if (Buffer.byteLength(longer) + roomForSignatures > MAX_EXTRA_INFO_BYTES) break;
    body = longer;
  }
  return signRouterDocument(body, keys);
}

function identityItem(keys: RouterSigningKeys): string {
  return line('identity-ed25519') + object(ED_CERT, keys.signingCert);
}

function* keyItems(keys: DescriptorKeys, masterKey: Buffer, publishedMs: number): Generator<string> {
  const { tapKey, rsaIdentity } = keys;
  if (tapKey) yield line('onion-key') + object(RSA_KEY, rsaPublicDer(tapKey));
  yield line('signing-key') + object(RSA_KEY, rsaPublicDer(rsaIdentity));
  if (tapKey) {
    const identities = Buffer.concat([rsaFingerprint(rsaIdentity), masterKey]);
    yield line('onion-key-crosscert') + object('CROSSCERT', signRsa(tapKey, identities));
  }
  const ntorSigner = ExpandedKey.fromX25519(keys.ntorKey.secret);
  const ntorCert = buildEdCert(ntorSigner, {
    type: CertType.NTOR_CROSS,
    certifiedKey: masterKey,
    expiresMs: publishedMs + NTOR_CROSS_CERT_LIFETIME_MS,
  });
  ntorSigner.wipe();
  yield line('ntor-onion-key-crosscert', ntorSigner.signBit) + object(ED_CERT, ntorCert);
  for (const cert of keys.familyCerts) yield line('family-cert') + object('FAMILY CERT', cert);
}

function policyLines(rules: readonly PolicyRule[]): string[] {
  const ipv4 = rules.filter((rule) => rule.family === 4).map((rule) => line(formatRule(rule)));
  const ipv6 = summarize(rules, 6);
  return [
    ...(ipv4.length > 0 ? ipv4 : [line('reject *:*')]),
    summaryRejectsAll(ipv6) ? '' : line('ipv6-policy', formatSummary(ipv6)),
  ];
}
