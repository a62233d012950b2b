import type { KeyObject } from 'node:crypto';
import { toBase64, toHex } from '../bytes/encoding.ts';
import { sha1, sha256 } from '../crypto/digests.ts';
import { rsaFingerprint, signRsa } from '../crypto/rsa.ts';
import { formatEndpoint } from '../policy/address.ts';
import { formatTime } from '../util/time.ts';
import type { ConsensusHeader } from './consensus.ts';
import type { Flavor } from './consensus-entries.ts';
import { line, object, optionalLine } from './format.ts';
import type { ConsensusEntry } from './relay-table.ts';

interface ConsensusFields extends ConsensusHeader {
  readonly flavor: Flavor;
  /** In any order, each with the digest that this flavour lists. */
  readonly entries: readonly ConsensusEntry[];
}

interface ConsensusSigner {
  readonly identity: Buffer;
  readonly signingKey: KeyObject;
}

export function buildConsensus(fields: ConsensusFields, signers: readonly ConsensusSigner[]): string {
  const { flavor } = fields;
  const entries = fields.entries
    .toSorted((a, b) => a.rsaId.compare(b.rsaId))
    .map((entry) => formatEntry(entry, flavor))
    .join('');
  const footer = line('directory-footer') + optionalLine('bandwidth-weights', formatNumbers(fields.bandwidthWeights));
  // No votes are cast, so the list of relays stands in for each voter's vote.
  const body = formatHeader(fields, sha1(entries)) + entries + footer;
  const digest = (flavor === 'ns' ? sha1 : sha256)(body, 'directory-signature ');
  const signatures = signers.map(({ identity, signingKey }) => {
    const args = [...(flavor === 'ns' ? [] : ['sha256']), toHex(identity), toHex(rsaFingerprint(signingKey))];
    return line('directory-signature', ...args) + object('SIGNATURE', signRsa(signingKey, digest));
  });
  return body + signatures.join('');
}

export function formatEntry(entry: ConsensusEntry, flavor: Flavor): string {
  const [{ host, port } = { host: '0.0.0.0', port: 0 }, ...otherPorts] = entry.orPorts;
  const digests = flavor === 'ns' ? [entry.rsaId, entry.digest] : [entry.rsaId];
  return [
    line('r', entry.nickname, ...digests.map(toBase64), formatTime(entry.publishedMs), host, port, entry.dirPort),
    ...otherPorts.map((endpoint) => line('a', formatEndpoint(endpoint))),
    flavor === 'microdesc' ? line('m', toBase64(entry.digest)) : '',
    line('s', ...entry.flags.toSorted()),
    optionalLine('v', entry.version),
    optionalLine('pr', entry.protocols),
    line('w', `Bandwidth=${entry.bandwidth}`, ...(entry.isUnmeasured ? ['Unmeasured=1'] : [])),
    flavor === 'ns' ? optionalLine('p', entry.exitPorts) : '',
  ].join('');
}

function formatHeader(fields: ConsensusFields, voteDigest: Buffer): string {
  const { protocols, voters } = fields;
  const sharedRandom = (which: string, value: Buffer | undefined) =>
    value ? line(`shared-rand-${which}-value`, voters.length, value.toString('base64')) : '';
  return [
    line('network-status-version', 3, ...(fields.flavor === 'ns' ? [] : [fields.flavor])),
    line('vote-status', 'consensus'),
    line('consensus-method', fields.method),
    line('valid-after', formatTime(fields.validAfterMs)),
    line('fresh-until', formatTime(fields.freshUntilMs)),
    line('valid-until', formatTime(fields.validUntilMs)),
    line('voting-delay', fields.voteSeconds, fields.distSeconds),
    line('client-versions', fields.clientVersions.join(',')),
    line('server-versions', fields.serverVersions.join(',')),
    line('known-flags', ...fields.knownFlags.toSorted()),
    optionalLine('recommended-client-protocols', protocols.recommended.client),
    optionalLine('recommended-relay-protocols', protocols.recommended.relay),
    optionalLine('required-client-protocols', protocols.required.client),
    optionalLine('required-relay-protocols', protocols.required.relay),
    optionalLine('params', formatNumbers(fields.params)),
    sharedRandom('previous', fields.sharedRandomPrevious),
    sharedRandom('current', fields.sharedRandomCurrent),
    ...voters.flatMap(({ nickname, identity, dirPort, orPort }) => [
      line('dir-source', nickname, toHex(identity), dirPort.host, dirPort.host, dirPort.port, orPort),
      line('contact', nickname),
      line('vote-digest', toHex(voteDigest)),
    ]),
  ].join('');
}

/** Sorted as whole words, which is how tor checks the order. */
function formatNumbers(numbers: ReadonlyMap<string, number>): string {
  return Array.from(numbers, ([name, value]) => `${name}=${value}`)
    .sort()
    .join(' ');
}
