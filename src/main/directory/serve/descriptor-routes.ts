import { toHex } from '../../../shared/bytes/encoding.ts';
import type { CertWithText, DescriptorKind } from '../../../shared/jobs/directory.ts';
import { keyBytes, parseDigestList } from '../digests.ts';
import type { DirReply, IncomingRequest, Spool } from '../http/routes.ts';
import type { StoredDescriptor } from '../store/descriptor-store.ts';
import type { DocumentCache } from '../store/document-cache.ts';

/** A reader holds one compressed piece. These are mostly signatures and keys, which do not compress. */
const SIGNED_PIECE_BYTES = 128 * 1024;
const BYTES_PER_LISTED_DIGEST = 8;
const MAX_CERTS_LISTED = 64;
const CACHE_SECONDS = { byDigest: 48 * 3600, byRelay: 1800, certs: 3600 };

/** `d/DIGESTS`, or for server descriptors and extra-info also `fp/FINGERPRINTS` and `all`. */
export function answerDescriptors(
  { rest }: IncomingRequest,
  cache: DocumentCache,
  kind: DescriptorKind,
): DirReply | undefined {
  const store = cache.descriptors[kind];
  let digests: readonly string[] = [];
  if (rest.startsWith('d/')) digests = parseDigestList(kind, rest.slice('d/'.length));
  else if (kind !== 'micro' && rest === 'all') digests = cache.listed(kind);
  else if (kind !== 'micro' && rest.startsWith('fp/')) {
    digests = parseDigestList(kind, rest.slice('fp/'.length)).flatMap((id) => cache.digestOf(kind, keyBytes(id)) ?? []);
  }
  const held = digests.flatMap((digest) => store.get(digest) ?? []);
  if (held.length === 0) return undefined;
  const body: Spool = {
    estimatedBytes: held.reduce((sum, { length }) => sum + length, 0),
    heldBytes: held.length * BYTES_PER_LISTED_DIGEST,
    *pieces(maxBytes, scratch) {
      for (const piece of split(held, kind === 'micro' ? maxBytes : Math.min(maxBytes, SIGNED_PIECE_BYTES))) {
        const inOrder = (kind === 'micro' ? piece.sort(byFamily) : piece).map(({ digest }) => digest);
        const bytes = store.read(inOrder, scratch);
        if (bytes.length > 0) yield bytes;
      }
    },
  };
  return { status: 200, body, cacheSeconds: rest.startsWith('d/') ? CACHE_SECONDS.byDigest : CACHE_SECONDS.byRelay };
}

function* split<T extends { readonly length: number }>(documents: readonly T[], maxBytes: number): Generator<T[]> {
  let piece: T[] = [];
  let pieceBytes = 0;
  for (const document of documents) {
    if (pieceBytes > 0 && pieceBytes + document.length > maxBytes) {
      yield piece;
      [piece, pieceBytes] = [[], 0];
    }
    piece.push(document);
    pieceBytes += document.length;
  }
  yield piece;
}

/**
 * Family lines are most of the bytes, and a repeat compresses to nothing if it is near. The longest go last: tor
 * before 0.4.8.22 takes an answer for a bomb as soon as 64 KiB of it have expanded 25 times.
 */
function byFamily(a: StoredDescriptor, b: StoredDescriptor): number {
  const compare = (x: string, y: string): number => x.length - y.length || (x === y ? 0 : x < y ? -1 : 1);
  return compare(a.family, b.family) || compare(a.exitRules, b.exitRules);
}

/** `all`, `fp/IDENTITIES`, `sk/KEYS` or `fp-sk/IDENTITY-KEY+...`. */
export function answerCerts(request: IncomingRequest, certs: readonly CertWithText[]): DirReply | undefined {
  const { rest, ifModifiedSinceMs } = request;
  const [, form, list = ''] = /^(all$|fp\/|sk\/|fp-sk\/)(.*)$/.exec(rest) ?? [];
  const certNames = certs.map(({ identity, signingKeyDigest }) => {
    if (form === 'fp-sk/') return `${toHex(identity)}-${toHex(signingKeyDigest)}`;
    return toHex(form === 'sk/' ? signingKeyDigest : identity);
  });
  const names = form === 'all' ? certNames : list.toUpperCase().split('+', MAX_CERTS_LISTED);
  const found = [...new Set(names)].flatMap((name) => certs[certNames.indexOf(name)] ?? []);
  if (found.length === 0) return undefined;
  const texts = found.filter((cert) => cert.publishedMs >= (ifModifiedSinceMs ?? 0)).map((cert) => cert.text);
  if (texts.length === 0) return { status: 304, reason: 'Not modified' };
  const body: Spool = {
    estimatedBytes: texts.reduce((sum, text) => sum + text.length, 0),
    heldBytes: 0,
    *pieces(maxBytes) {
      for (const piece of split(texts, maxBytes)) yield Buffer.concat(piece);
    },
  };
  return { status: 200, body, cacheSeconds: CACHE_SECONDS.certs };
}
