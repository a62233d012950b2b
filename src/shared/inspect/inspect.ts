import { isUtf8 } from 'node:buffer';
import { asBuffer, toHex } from '../bytes/encoding.ts';
import { toUtf8 } from '../bytes/text-file.ts';
import { DocumentError } from '../documents/item.ts';
import type { KeyCertificate } from '../documents/key-certificate.ts';
import { OperatorError } from '../errors.ts';
import { parseOnionAddress } from '../onion/address.ts';
import {
  inspectConsensus,
  inspectDiff,
  inspectKeyCertificate,
  inspectVote,
  verifyCertificate,
} from './authority-documents.ts';
import type { Evidence, ExtraInfoOwner } from './evidence.ts';
import { verifyDescriptor } from './old-descriptor.ts';
import { inspectOnionDescriptor } from './onion-descriptor.ts';
import { packingOf } from './packing.ts';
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
  const inspector = new Inspector(options.onionAddress);
  for (const [index, trusted] of (options.trusted ?? []).entries())
    inspector.trust(trusted, `Trusted file ${index + 1}`);
  return inspector.inspect(file);
}

/** Inspects any number of files against the same evidence. */
export class Inspector {
  readonly #certificates: KeyCertificate[] = [];
  readonly #descriptors = new Map<string, ExtraInfoOwner>();
  readonly #evidence: Evidence;

  constructor(onionAddress: string | undefined) {
    const onionIdentity =
      onionAddress === undefined ? undefined : parseOnionAddress(onionAddress.replace(/\.onion$/i, ''));
    if (onionAddress !== undefined && !onionIdentity)
      throw new OperatorError(`"${onionAddress}" is not an onion address.`);
    this.#evidence = {
      certificates: this.#certificates,
      onionIdentity,
      descriptorOf: (rsaId, digest) => this.#descriptors.get(toHex(rsaId) + toHex(digest)),
    };
  }

  /** `name` is for errors. */
  trust(file: string | Uint8Array, name: string): void {
    const pieces = piecesOf(file);
    for (const { kind, text, line, unsupported } of pieces) {
      try {
        if (kind === 'unknown') throw new DocumentError(1, unsupported ?? 'this is not a directory document');
        if (kind === 'key-certificate') this.#certificates.push(verifyCertificate(text).certificate);
      } catch (error) {
        if (!(error instanceof DocumentError)) throw error;
        throw new OperatorError(`${name}, line ${line + error.line - 1}: ${error.reason}`);
      }
    }
    this.#index(pieces);
  }

  /** A descriptor proves itself, so one from anywhere serves for its extra-info document. */
  learnDescriptors(file: Uint8Array): void {
    this.#index(piecesOf(file));
  }

  inspect(file: string | Uint8Array): DocumentReport[] {
    const pieces = piecesOf(file);
    if (pieces.some(({ kind }) => kind === 'extra-info')) this.#index(pieces);
    return pieces.map((piece) => report(piece, this.#evidence));
  }

  #index(pieces: readonly Piece[]): void {
    for (const { text } of pieces.filter(({ kind }) => kind === 'server-descriptor')) {
      try {
        const { rsaId, rsaIdentityKey, ed25519Id, extraInfoDigest } = verifyDescriptor(text).claims;
        const owner = { rsaId, rsaIdentityKey, ed25519Id, extraInfoDigest };
        if (extraInfoDigest) this.#descriptors.set(toHex(rsaId) + toHex(extraInfoDigest), owner);
      } catch (error) {
        if (!(error instanceof DocumentError)) throw error;
      }
    }
  }
}

function report({ kind, line, text, unsupported }: Piece, evidence: Evidence): DocumentReport {
  if (unsupported) return { line, kind: 'unknown', verdict: 'unsupported', reason: unsupported, fields: {} };
  try {
    if (kind !== 'unknown') {
      const { caveat, ...finding } = INSPECTORS[kind](text, evidence);
      return caveat ? { line, ...finding, reason: `${finding.reason}; ${caveat}`, caveat } : { line, ...finding };
    }
    const start = JSON.stringify(text.toString('utf8', 0, 40).split('\n', 1)[0]);
    throw new DocumentError(1, `no directory document starts with ${start}`);
  } catch (error) {
    if (!(error instanceof DocumentError)) throw error;
    const hint = kind === 'unknown' || isUtf8(text) ? '' : ' (it is not UTF-8: was it saved in another encoding?)';
    return { line, kind, verdict: 'invalid', reason: error.reason + hint, faultLine: line + error.line - 1 };
  }
}

function piecesOf(file: string | Uint8Array): Piece[] {
  const text = typeof file === 'string' ? Buffer.from(file) : asBuffer(file);
  const packing = packingOf(text);
  if (!packing) return cutIntoPieces(asSigned(text));
  return [{ kind: 'unknown', line: 1, text, unsupported: `it is packed with ${packing}; unpack it first` }];
}

/** Undoes what editors and Windows do to a file, since signatures cover UTF-8 with a newline after each line. */
function asSigned(file: Buffer): Buffer {
  const bytes = toUtf8(file, 'The file');
  let text = bytes.toString('latin1').replace(/^(?:\xef\xbb\xbf)+/gm, '');
  // Only the first line decides: a few genuine descriptors have a carriage return in their contact line.
  const newline = /\r*\n|\r/.exec(text)?.[0] ?? '\n';
  if (newline !== '\n') text = text.replaceAll(newline, '\n');
  return Buffer.from(text.endsWith('\n') ? text : `${text}\n`, 'latin1');
}
