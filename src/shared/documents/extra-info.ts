import { ownedCopy } from '../bytes/encoding.ts';
import { sha256 } from '../crypto/digests.ts';
import { parseRsaPublicKey } from '../crypto/rsa.ts';
import { RouterSignatures, SIGNATURE_RULES } from './router-signatures.ts';
import type { ArchivedDescriptorClaims } from './server-descriptor.ts';
import { grammar, type ItemRule, tokenize } from './tokenizer.ts';
import { type Unverified, unverified, type Verified } from './unverified.ts';

export const MAX_EXTRA_INFO_BYTES = 50_000;

interface ExtraInfoClaims {
  /** SHA-1 of the signed part, and SHA-256 of the whole: what its descriptor names. */
  readonly digest: Buffer;
  readonly digest256: Buffer;
  readonly nickname: string;
  readonly rsaId: Buffer;
  readonly ed25519Id: Buffer | undefined;
  readonly publishedMs: number;
  /** The arguments of each statistics line, by keyword. */
  readonly statistics: ReadonlyMap<string, string>;
  readonly transports: readonly string[];
}

export type ExtraInfo = Verified<ExtraInfoClaims>;

type Owner = Pick<ArchivedDescriptorClaims, 'rsaId' | 'rsaIdentityKey' | 'ed25519Id' | 'extraInfoDigest'>;

const STATISTICS = `
  read-history write-history ipv6-read-history ipv6-write-history dirreq-read-history dirreq-write-history
  geoip-db-digest geoip6-db-digest bridge-stats-end bridge-ips bridge-ip-versions bridge-ip-transports
  dirreq-stats-end dirreq-v3-ips dirreq-v3-reqs dirreq-v3-share dirreq-v3-resp dirreq-v3-direct-dl
  dirreq-v3-tunneled-dl entry-stats-end entry-ips cell-stats-end cell-processed-cells cell-queued-cells
  cell-time-in-queue cell-circuits-per-decile conn-bi-direct ipv6-conn-bi-direct exit-stats-end
  exit-kibibytes-written exit-kibibytes-read exit-streams-opened hidserv-stats-end hidserv-rend-relayed-cells
  hidserv-dir-onions-seen hidserv-v3-stats-end hidserv-rend-v3-relayed-cells hidserv-dir-v3-onions-seen
  padding-counts overload-ratelimits overload-fd-exhausted`
  .trim()
  .split(/\s+/);

const EXTRA_INFO = grammar('extra-info document', MAX_EXTRA_INFO_BYTES, {
  'extra-info': { occurs: 'once', position: 'first', minArgs: 2 },
  published: { occurs: 'once', minArgs: 2 },
  transport: { occurs: 'any', minArgs: 1 },
  ...Object.fromEntries(STATISTICS.map((keyword): [string, ItemRule] => [keyword, { occurs: 'optional' }])),
  ...SIGNATURE_RULES,
});

/**
 * For a batch: `parseEach(source, 'extra-info', parseExtraInfo)`. The RSA key is only in the relay's descriptor: given
 * that, `verify` checks both signatures and that the two documents belong together; without it, the Ed25519 one alone.
 */
export function parseExtraInfo(source: Buffer): Unverified<ExtraInfoClaims, [descriptor?: Owner]> {
  const section = tokenize(source, EXTRA_INFO);
  const signatures = new RouterSignatures(source, section);
  const first = section.one('extra-info');
  const masterKey = signatures.identityCert?.signingKey;
  const claims: ExtraInfoClaims = {
    digest: signatures.digest,
    digest256: sha256(source.subarray(section.start, section.end)),
    nickname: first.nickname(0),
    rsaId: first.hex(1, 20),
    ed25519Id: masterKey && ownedCopy(masterKey),
    publishedMs: section.one('published').time(),
    statistics: new Map(section.all(...STATISTICS).map((item) => [item.keyword, item.text])),
    transports: section.all('transport').map((item) => item.text),
  };
  return unverified(claims, (descriptor?: Owner) => {
    signatures.checkEd25519(undefined);
    if (!descriptor) {
      if (!masterKey) first.fail('has only an RSA signature, which cannot be checked without its descriptor');
      return;
    }
    const isSameRelay =
      descriptor.rsaId.equals(claims.rsaId) && descriptor.ed25519Id?.toString('hex') === masterKey?.toString('hex');
    if (!isSameRelay) first.fail('is of another relay than the descriptor');
    if (!descriptor.extraInfoDigest?.equals(claims.digest)) first.fail('is not the document that the descriptor names');
    signatures.checkRsa(parseRsaPublicKey(descriptor.rsaIdentityKey) ?? first.fail('has a descriptor with a bad key'));
  });
}
