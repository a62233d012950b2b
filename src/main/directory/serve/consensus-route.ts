import type { Flavor } from '../../../shared/documents/consensus-entries.ts';
import { SECOND_MS } from '../../../shared/util/time.ts';
import type { DirReply, IncomingRequest } from '../http/routes.ts';
import { isReasonablyLive } from '../lifetime.ts';
import type { HeldConsensus } from '../store/consensus-store.ts';
import type { Diffs } from './diffs.ts';

export const CONSENSUS_PREFIX = '/tor/status-vote/current/consensus';

const MAX_LISTED = 64;
const NOT_MODIFIED: DirReply = { status: 304, reason: 'Not modified', consensusOutcome: 'not-modified' };

/** `[-FLAVOR][/diff/HASH][/F1+F2...]` */
export async function answerConsensus(
  request: IncomingRequest,
  offerOf: (flavor: Flavor) => { held: HeldConsensus; diffs: Diffs } | undefined,
  nowMs: number,
): Promise<DirReply | undefined> {
  const url = /^(?<flavor>-microdesc|-ns)?(?:\/diff\/(?<base>[0-9a-f]{64}))?(?:\/(?<signers>[0-9a-f+]*))?$/i;
  const parts = url.exec(request.rest)?.groups;
  if (!parts) return undefined;
  const offer = offerOf(parts.flavor === '-microdesc' ? 'microdesc' : 'ns');
  if (!offer) return { status: 404, consensusOutcome: 'unavailable' };
  const { claims, digestAsSigned, signers, document } = offer.held;
  const notFound = (reason: string): DirReply => ({ status: 404, reason, consensusOutcome: 'not-found' });

  const listed = parts.base ?? request.headers.get('x-or-diff-from-consensus') ?? '';
  const bases = listed.toUpperCase().split(/[ ,]+/, MAX_LISTED);
  if (bases.includes(digestAsSigned)) return NOT_MODIFIED;
  if (!isReasonablyLive(claims, nowMs)) {
    return notFound(`Consensus is too ${nowMs < claims.validAfterMs ? 'new' : 'old'}`);
  }
  if (parts.signers && !isSignedByMost(signers, parts.signers.toUpperCase().split('+', MAX_LISTED))) {
    const reason = 'Consensus not signed by sufficient number of requested authorities';
    return { status: 404, reason, consensusOutcome: 'not-enough-sigs' };
  }
  if (claims.validAfterMs <= (request.ifModifiedSinceMs ?? Number.NEGATIVE_INFINITY)) return NOT_MODIFIED;
  const diff = await offer.diffs.from(bases);
  if (!diff && parts.base) return notFound('No such diff available');
  return {
    status: 200,
    body: diff ?? document,
    headers: { Vary: 'X-Or-Diff-From-Consensus' },
    cacheSeconds: Math.max(0, (claims.freshUntilMs - nowMs) / SECOND_MS),
    consensusOutcome: 'ok',
  };
}

function isSignedByMost(signers: readonly string[], prefixes: readonly string[]): boolean {
  const wanted = prefixes.filter((prefix) => prefix !== '');
  return wanted.filter((prefix) => signers.some((signer) => signer.startsWith(prefix))).length > wanted.length / 2;
}
