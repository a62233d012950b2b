// Authorities once accepted descriptors that today's rules refuse, such as one with a negative uptime. Archives have them.
import { fromHex } from '../bytes/encoding.ts';
import { sha1 } from '../crypto/digests.ts';
import { RSA_IDENTITY_BITS } from '../crypto/rsa.ts';
import { RSA_KEY, readFamily, readRsaKey } from '../documents/fields.ts';
import { DocumentError } from '../documents/item.ts';
import { RouterSignatures, SIGNATURE_RULES } from '../documents/router-signatures.ts';
import { type ArchivedDescriptorClaims, parseArchivedDescriptor } from '../documents/server-descriptor.ts';
import { grammar, type ItemRule, type Section, tokenize } from '../documents/tokenizer.ts';
import { NO_PORTS } from '../policy/port-summary.ts';
import { parseDescriptorRule } from '../policy/rule.ts';

/** By then relays had Ed25519 identities, and authorities had today's rules. */
const OLD_UNTIL_MS = Date.UTC(2016, 0);
const MAX_OLD_BYTES = 1 << 20;
const LOOSE = 'platform uptime bandwidth contact family accept reject extra-info-digest'.split(' ');

const OLD_DESCRIPTOR = grammar('server descriptor', MAX_OLD_BYTES, {
  router: { occurs: 'once', position: 'first', minArgs: 3 },
  published: { occurs: 'once', minArgs: 2 },
  fingerprint: { occurs: 'optional' },
  'signing-key': { occurs: 'once', maxArgs: 0, object: RSA_KEY },
  ...Object.fromEntries(LOOSE.map((keyword): [string, ItemRule] => [keyword, { occurs: 'any' }])),
  ...SIGNATURE_RULES,
});

/** Those that a report shows, or that an extra-info document is checked with. */
type Claims = Omit<
  ArchivedDescriptorClaims,
  `is${string}` | 'tapKey' | 'extraInfoDigest256' | 'cachesExtraInfo' | 'bridgeDistribution'
>;

/** `flaw` is why today's rules refuse it. Then fields that cannot be read are left empty. */
export function verifyDescriptor(text: Buffer): { claims: Claims; flaw?: string } {
  const parsed = attempt(() => parseArchivedDescriptor(text));
  if (!(parsed instanceof DocumentError)) return { claims: parsed.verify(parsed.claims.publishedMs) };
  const claims = attempt(() => verifyOld(text));
  if (!claims || claims instanceof DocumentError) throw parsed;
  return { claims, flaw: parsed.reason };
}

function verifyOld(text: Buffer): Claims | undefined {
  const section = tokenize(text, OLD_DESCRIPTOR);
  const publishedMs = section.one('published').time();
  if (publishedMs >= OLD_UNTIL_MS || section.has('identity-ed25519')) return undefined;
  const key = section.one('signing-key');
  const rsaId = sha1(key.object);
  const fingerprint = section.optional('fingerprint');
  if (fingerprint && !fromHex(fingerprint.args.join(''))?.equals(rsaId)) return undefined;
  const signatures = new RouterSignatures(text, section);
  signatures.checkRsa(readRsaKey(key, RSA_IDENTITY_BITS));
  return { digest: signatures.digest, rsaId, rsaIdentityKey: key.object, publishedMs, ...describe(section) };
}

function describe(section: Section) {
  const words = (keyword: string): readonly string[] => section.optional(keyword)?.args ?? [];
  const number = (word = ''): number => (/^\d{1,15}$/.test(word) ? Number(word) : 0);
  const [nickname = '', host = '', orPort, , dirPort] = words('router');
  const [rate, burst, observed] = words('bandwidth');
  const exitPolicy = attempt(() =>
    section
      .all('accept', 'reject')
      .flatMap((item) =>
        item.blame(() => parseDescriptorRule(item.keyword === 'accept' ? 'accept' : 'reject', item.arg(0))),
      ),
  );
  return {
    nickname,
    orPorts: [{ host, port: number(orPort) }],
    dirPort: number(dirPort),
    platform: section.optional('platform')?.text ?? '',
    uptimeSeconds: number(words('uptime')[0]),
    bandwidth: { rate: number(rate), burst: number(burst), observed: number(observed) },
    contact: section.optional('contact')?.text,
    family: readFamily(section.optional('family')),
    // Part of a policy would mislead.
    exitPolicy: exitPolicy instanceof DocumentError ? [] : exitPolicy,
    extraInfoDigest: fromHex(words('extra-info-digest')[0] ?? '', 20),
    ...{ ed25519Id: undefined, ntorKey: undefined, protocols: undefined, certsExpireMs: undefined },
    ...{ familyIds: [], exitPortsIpv6: NO_PORTS },
  };
}

function attempt<T>(work: () => T): T | DocumentError {
  try {
    return work();
  } catch (error) {
    if (error instanceof DocumentError) return error;
    throw error;
  }
}
