import { NO_BYTES, ownedCopy, toHex } from '../shared/bytes/encoding.ts';
import { sha3_256 } from '../shared/crypto/digests.ts';
import { parseEach } from '../shared/documents/batch.ts';
import { parseConsensus } from '../shared/documents/consensus.ts';
import { applyConsensusDiff, makeConsensusDiff } from '../shared/documents/consensus-diff.ts';
import { tallySignatures } from '../shared/documents/consensus-signatures.ts';
import { parseExtraInfo } from '../shared/documents/extra-info.ts';
import { parseKeyCertificate } from '../shared/documents/key-certificate.ts';
import { parseMicrodescriptor } from '../shared/documents/microdescriptor.ts';
import { parseServerDescriptor } from '../shared/documents/server-descriptor.ts';
import type { DescriptorFacts, DirectoryJobs } from '../shared/jobs/directory.ts';
import type { Handlers, JobInput, JobOutput } from '../shared/jobs/jobs.ts';
import { formatSummary, summarize } from '../shared/policy/port-summary.ts';
import { formatRule } from '../shared/policy/rule.ts';
import { parseTime, SECOND_MS } from '../shared/util/time.ts';

/** Reads one descriptor. `verify` checks its signatures. */
type Reader = (text: Buffer) => { facts: DescriptorFacts; verify?: () => void };

const NEWLINE = 0x0a;
/** What remains of a download that has had so many is asked for again. */
const MAX_FAULTS = 100;
const NO_FACTS = { rsaId: '', publishedSeconds: 0, extraInfoDigest: '', keys: '', family: '', exitRules: '' };

const latin1 = (bytes: Buffer | undefined): string => bytes?.toString('latin1') ?? '';

export const directoryHandlers: Handlers<DirectoryJobs> = {
  readConsensus({ bytes, base }) {
    const patched = base && applyConsensusDiff(base, bytes);
    return { claims: parseConsensus(patched ?? bytes), wholeDigest: ownedCopy(sha3_256(patched ?? bytes)), patched };
  },
  tallySignatures: ({ signatures, trust }) => tallySignatures(signatures, trust),
  makeDiff: ({ from, to }) => ownedCopy(makeConsensusDiff(from, to)),
  readCerts({ bytes }) {
    const read = (text: Buffer) => ({ ...parseKeyCertificate(text).verify(), text: ownedCopy(text) });
    const { documents, faults } = parseEach(bytes, 'dir-key-certificate-version', read, MAX_FAULTS);
    return { certs: documents.map(({ document }) => document).filter(({ text }) => text.at(-1) === NEWLINE), faults };
  },
  indexDescriptors,
};

function indexDescriptors({ kind, bytes, download }: JobInput<'indexDescriptors'>): JobOutput<'indexDescriptors'> {
  const { keyword, read } = {
    micro: { keyword: 'onion-key', read: readMicrodescriptor },
    server: { keyword: 'router', read: readServerDescriptor },
    extra: { keyword: 'extra-info', read: extraInfoReader(download?.signers ?? NO_BYTES) },
  }[kind];
  const wanted = download && new Set(download.digests);
  const readWanted = (text: Buffer): DescriptorFacts | undefined => {
    const { facts, verify } = read(text);
    if (text.at(-1) !== NEWLINE || (wanted && !wanted.delete(facts.digest))) return undefined;
    if (download) verify?.();
    return facts;
  };
  const { documents, faults } = parseEach(bytes, keyword, readWanted, download && MAX_FAULTS);
  const index: JobOutput<'indexDescriptors'> = { descriptors: [], aside: [], faults };
  for (const { document, start, end, annotations } of documents) {
    const isAside =
      (annotations.get('purpose') ?? 'general') !== 'general' || annotations.get('source') === 'controller';
    if (!document || (isAside && (download || kind !== 'server'))) continue;
    const listedMs = parseTime(annotations.get('last-listed') ?? annotations.get('downloaded-at') ?? '');
    const kept = kind === 'server' && !download ? [...annotations] : [];
    index[isAside ? 'aside' : 'descriptors'].push({
      ...document,
      start,
      end,
      listedMs: listedMs ?? document.publishedSeconds * SECOND_MS,
      annotations: kept.map(([key, value]) => `@${key} ${value}\n`).join(''),
    });
  }
  return index;
}

function readMicrodescriptor(text: Buffer): ReturnType<Reader> {
  const { digest, ntorKey, ed25519Id, family, familyIds, exitPorts, exitPortsIpv6 } = parseMicrodescriptor(text);
  const facts = {
    ...NO_FACTS,
    digest: latin1(digest),
    keys: latin1(ntorKey) + latin1(ed25519Id),
    family: `${family.join(' ')}\n${familyIds.join(' ')}`,
    exitRules: `${formatSummary(exitPorts)}\n${formatSummary(exitPortsIpv6)}\n`,
  };
  return { facts };
}

function readServerDescriptor(text: Buffer): ReturnType<Reader> {
  const { claims, verify } = parseServerDescriptor(text);
  // With the relay itself added, every member of a family has the same text, and it is stored once.
  const members = claims.family.length > 0 ? [...new Set([...claims.family, `$${toHex(claims.rsaId)}`])].sort() : [];
  const summaries = [summarize(claims.exitPolicy, 4), claims.exitPortsIpv6].map(formatSummary);
  const facts = {
    digest: latin1(claims.digest),
    rsaId: latin1(claims.rsaId),
    publishedSeconds: claims.publishedMs / SECOND_MS,
    extraInfoDigest: latin1(claims.extraInfoDigest),
    keys: latin1(claims.ntorKey) + latin1(claims.ed25519Id),
    family: `${members.join(' ')}\n${claims.familyIds.join(' ')}`,
    exitRules: [...summaries, claims.exitPolicy.map(formatRule).join(',')].join('\n'),
  };
  return { facts, verify };
}

function extraInfoReader(signers: Buffer): Reader {
  const owners = parseEach(signers, 'router', parseServerDescriptor).documents.map(({ document }) => document.claims);
  return (text) => {
    const { claims, verify } = parseExtraInfo(text);
    const facts = { ...NO_FACTS, digest: latin1(claims.digest), publishedSeconds: claims.publishedMs / SECOND_MS };
    return { facts, verify: () => verify(owners.find((owner) => owner.extraInfoDigest?.equals(claims.digest))) };
  };
}
