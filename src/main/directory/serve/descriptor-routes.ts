import { toHex } from '../../../shared/bytes/encoding.ts';
import type { CertWithText, DescriptorKind } from '../../../shared/jobs/directory.ts';
import { keyBytes, parseDigestList } from '../digests.ts';
import type { DirReply, IncomingRequest, Spool } from '../http/routes.ts';
import type { DocumentCache } from '../store/document-cache.ts';

/** What one reader has in memory at a time, unless a single document is larger. */
const PIECE_BYTES = 16 * 1024;
/** A piece as it is read, joined and queued. */
const PIECE_COPIES = 4;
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
    heldBytes: held.length * BYTES_PER_LISTED_DIGEST + PIECE_COPIES * PIECE_BYTES,
    async *pieces() {
      let piece: string[] = [];
      let pieceBytes = 0;
      for (const { digest, length } of held) {
        piece.push(digest);
        pieceBytes += length;
        if (pieceBytes < PIECE_BYTES) continue;
        yield await store.read(piece);
        [piece, pieceBytes] = [[], 0];
      }
      if (piece.length > 0) yield await store.read(piece);
    },
  };
  return { status: 200, body, cacheSeconds: rest.startsWith('d/') ? CACHE_SECONDS.byDigest : CACHE_SECONDS.byRelay };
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
    async *pieces() {
      yield* texts;
    },
  };
  return { status: 200, body, cacheSeconds: CACHE_SECONDS.certs };
}
