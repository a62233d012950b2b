import { isUtf8 } from 'node:buffer';
import { asBuffer, toHex } from '../bytes/encoding.ts';
import { toUtf8 } from '../bytes/text-file.ts';
import { DocumentError } from '../documents/item.ts';
import { parseKeyCertificate } from '../documents/key-certificate.ts';
import { parseArchivedDescriptor } from '../documents/server-descriptor.ts';
import { OperatorError } from '../errors.ts';
import { parseOnionAddress } from '../onion/address.ts';
import { inspectConsensus, inspectDiff, inspectKeyCertificate, inspectVote } from './authority-documents.ts';
import type { Evidence } from './evidence.ts';
import { inspectOnionDescriptor } from './onion-descriptor.ts';
import { cutIntoPieces, type Piece } from './pieces.ts';
import { inspectExtraInfo, inspectMicrodescriptor, inspectServerDescriptor } from './relay-documents.ts';
import type { AnyFinding, DocumentKind, DocumentReport } from './report.ts';

export interface InspectOptions {
  /**
   * Documents that you trust. Key certificates name the authorities, more than half of which must have signed a
   * consensus. Server descriptors hold the keys for their extra-info documents.
   */
  readonly trusted?: readonly (string | Uint8Array)[] | undefined;
  /** Decrypts the descriptors of this onion service. */
  readonly onionAddress?: string | undefined;
}

const INSPECTORS: Record<DocumentKind, (text: Buffer, evidence: Evidence) => AnyFinding> = {
  'server-descriptor': inspectServerDescriptor,
  'extra-info': inspectExtraInfo,
  microdescriptor: inspectMicrodescriptor,
  'key-certificate': inspectKeyCertificate,
  consensus: inspectConsensus,
  vote: inspectVote,
  'consensus-diff': inspectDiff,
  'onion-descriptor': inspectOnionDescriptor,
};

/**
 * Parses and verifies each directory document in a file. A fault in one is reported, not thrown. Certificates are
 * judged at each document's own date, so archives verify: whether a document is still current is for you to judge.
 */
export function inspectDocuments(file: string | Uint8Array, options: InspectOptions = {}): DocumentReport[] {
  const pieces = cutIntoPieces(asSigned(file));
  const evidence = gatherEvidence(pieces, options);
  return pieces.map(({ kind, line, text }) => {
    try {
      if (kind !== 'unknown') return { line, ...INSPECTORS[kind](text, evidence) };
      const start = JSON.stringify(text.toString('utf8', 0, 40).split('\n', 1)[0]);
      throw new DocumentError(1, `no directory document starts with ${start}`);
    } catch (error) {
      if (!(error instanceof DocumentError)) throw error;
      const hint = kind === 'unknown' || isUtf8(text) ? '' : ' (it is not UTF-8: was it saved in another encoding?)';
      return { line, kind, verdict: 'invalid', reason: error.reason + hint, faultLine: line + error.line - 1 };
    }
  });
}

/** Undoes what editors and Windows do to a file, since signatures cover UTF-8 with a newline after each line. */
function asSigned(file: string | Uint8Array): Buffer {
  const bytes = toUtf8(typeof file === 'string' ? Buffer.from(file) : asBuffer(file), 'The file');
  let text = bytes.toString('latin1').replace(/^(?:\xef\xbb\xbf)+/gm, '');
  // Only the first line decides: a few genuine descriptors have a carriage return in their contact line.
  const newline = /\r*\n|\r/.exec(text)?.[0] ?? '\n';
  if (newline !== '\n') text = text.replaceAll(newline, '\n');
  return Buffer.from(text.endsWith('\n') ? text : `${text}\n`, 'latin1');
}

function gatherEvidence(inspected: readonly Piece[], { trusted = [], onionAddress }: InspectOptions): Evidence {
  const given = trusted.flatMap((file, index) => cutIntoPieces(asSigned(file)).map((piece) => ({ ...piece, index })));
  const certificates = given.flatMap(({ kind, text, line, index }) => {
    try {
      if (kind === 'unknown') throw new DocumentError(1, 'this is not a directory document');
      return kind === 'key-certificate' ? parseKeyCertificate(text).verify() : [];
    } catch (error) {
      if (!(error instanceof DocumentError)) throw error;
      throw new OperatorError(`Trusted file ${index + 1}, line ${line + error.line - 1}: ${error.reason}`);
    }
  });
  // A descriptor proves itself, so those beside an extra-info document serve as well as those that were given.
  const hasExtraInfo = inspected.some(({ kind }) => kind === 'extra-info');
  const descriptors = new Map(hasExtraInfo ? [...given, ...inspected].flatMap(indexDescriptor) : []);
  const onionIdentity =
    onionAddress === undefined ? undefined : parseOnionAddress(onionAddress.replace(/\.onion$/i, ''));
  if (onionAddress !== undefined && !onionIdentity)
    throw new OperatorError(`"${onionAddress}" is not an onion address.`);
  return {
    certificates,
    onionIdentity,
    descriptorOf: (rsaId, digest) => descriptors.get(toHex(rsaId) + toHex(digest)),
  };
}

function indexDescriptor({ kind, text }: Piece) {
  try {
    const descriptor = kind === 'server-descriptor' ? parseArchivedDescriptor(text).verify() : undefined;
    return descriptor?.extraInfoDigest
      ? [[toHex(descriptor.rsaId) + toHex(descriptor.extraInfoDigest), descriptor] as const]
      : [];
  } catch (error) {
    if (error instanceof DocumentError) return [];
    throw error;
  }
}
