import { toBase64, toHex } from '../bytes/encoding.ts';
import { sha256 } from '../crypto/digests.ts';
import { RSA_IDENTITY_BITS } from '../crypto/rsa.ts';
import {
  formatSummary,
  NO_PORTS,
  type PortSummary,
  parseSummary,
  summarize,
  summaryRejectsAll,
} from '../policy/port-summary.ts';
import { RSA_KEY, readFamily, readRsaKey } from './fields.ts';
import { line, object, optionalLine } from './format.ts';
import type { ServerDescriptor } from './server-descriptor.ts';
import { grammar, type Section, tokenize, withOptional } from './tokenizer.ts';

const MAX_MICRODESCRIPTOR_BYTES = 32 * 1024;

/** It has no signature: it is to be believed only if a verified consensus lists its digest. */
interface Microdescriptor {
  readonly digest: Buffer;
  readonly ntorKey: Buffer;
  readonly ed25519Id: Buffer | undefined;
  /** `$FINGERPRINT`s in upper case and nicknames in lower case. */
  readonly family: readonly string[];
  /** Such as `ed25519:BASE64`. */
  readonly familyIds: readonly string[];
  readonly exitPorts: PortSummary;
  readonly exitPortsIpv6: PortSummary;
}

const MICRODESCRIPTOR = grammar('microdescriptor', MAX_MICRODESCRIPTOR_BYTES, {
  'onion-key': { occurs: 'once', position: 'first', maxArgs: 0, object: RSA_KEY, objectIsOptional: true },
  'ntor-onion-key': { occurs: 'once', minArgs: 1 },
  id: { occurs: 'any', minArgs: 2 },
  family: { occurs: 'optional' },
  'family-ids': { occurs: 'optional' },
  p: { occurs: 'optional' },
  p6: { occurs: 'optional' },
});

/** For a batch: `parseEach(source, 'onion-key', parseMicrodescriptor)`. */
export function parseMicrodescriptor(source: Buffer): Microdescriptor {
  const section = tokenize(source, MICRODESCRIPTOR);
  return { ...read(source, section), ntorKey: section.one('ntor-onion-key').base64(0, 32) };
}

/** Takes those of relays from before ntor too, which have only an RSA onion key. */
export function parseArchivedMicrodescriptor(source: Buffer) {
  const section = tokenize(source, withOptional(MICRODESCRIPTOR, 'ntor-onion-key'));
  const ntorKey = section.optional('ntor-onion-key')?.base64(0, 32);
  if (!ntorKey) readRsaKey(section.one('onion-key'), RSA_IDENTITY_BITS);
  return { ...read(source, section), ntorKey };
}

function read(source: Buffer, section: Section): Omit<Microdescriptor, 'ntorKey'> {
  const [id, secondId] = section.all('id').filter((item) => item.arg(0) === 'ed25519');
  secondId?.fail('gives a second Ed25519 identity');
  // The consensus vouches for these bytes, so a refusal would only have us fetch them again and again.
  const ports = (keyword: string) => parseSummary(section.optional(keyword)?.text ?? '') ?? NO_PORTS;
  return {
    digest: sha256(source.subarray(section.start, section.end)),
    ed25519Id: id?.base64(1, 32),
    family: readFamily(section.optional('family')),
    familyIds: section.optional('family-ids')?.args ?? [],
    exitPorts: ports('p'),
    exitPortsIpv6: ports('p6'),
  };
}

/** What an authority derives from a descriptor under consensus method 35. */
export function buildMicrodescriptor(descriptor: ServerDescriptor): string {
  const { tapKey, family, rsaId } = descriptor;
  const ports = (keyword: string, summary: PortSummary) =>
    summaryRejectsAll(summary) ? '' : line(keyword, formatSummary(summary));
  return [
    line('onion-key'),
    tapKey ? object(RSA_KEY, tapKey) : '',
    line('ntor-onion-key', toBase64(descriptor.ntorKey)),
    family.length > 0 ? line('family', ...[...new Set([...family, `$${toHex(rsaId)}`])].sort()) : '',
    optionalLine('family-ids', descriptor.familyIds.join(' ')),
    ports('p', summarize(descriptor.exitPolicy, 4)),
    ports('p6', descriptor.exitPortsIpv6),
    line('id', 'ed25519', toBase64(descriptor.ed25519Id)),
  ].join('');
}
