import { toHex } from '../../shared/bytes/encoding.ts';
import type { DescriptorKind } from '../../shared/jobs/directory.ts';
import { digestKey, parseDigestList } from '../directory/digests.ts';
import type { DirReply, IncomingRequest } from '../directory/http/routes.ts';
import type { DirServer } from '../directory/http/server.ts';
import { SharedDocument } from '../directory/http/shared-document.ts';
import type { Edition } from './edition.ts';

export interface AuthorityDocuments {
  readonly certificate: SharedDocument;
  readonly identity: Buffer;
  readonly signingKeyDigest: Buffer;
  /** Newest first. Resolves once there is one, so that early askers are kept waiting instead of backing off. */
  editions(): Promise<readonly Edition[]>;
  upload(body: Buffer): void;
}

const NOT_FOUND: DirReply = { status: 404 };

/** Makes a server answer as the authority, ahead of any cache routes that it has. */
export function addAuthorityRoutes(server: DirServer, documents: AuthorityDocuments): void {
  server.route('POST', '/tor/', ({ rest, body }) => {
    if (rest !== '') return undefined;
    documents.upload(body);
    return { status: 200, reason: 'Descriptor accepted' };
  });
  server.route('GET', '/tor/status-vote/current/consensus', async (request) =>
    answerConsensus(request, await documents.editions()),
  );
  server.route('GET', '/tor/keys/', ({ rest }) => answerCertificate(rest, documents));
  for (const kind of ['server', 'extra', 'micro'] as const) {
    server.route('GET', `/tor/${kind}/`, async ({ rest }) =>
      rest === 'authority' ? undefined : answerDescriptors(kind, rest, await documents.editions()),
    );
  }
}

function answerConsensus({ rest, ifModifiedSinceMs }: IncomingRequest, [latest]: readonly Edition[]): DirReply {
  const url = /^(-microdesc|-ns)?(?:\/[0-9a-f+]*)?$/i.exec(rest);
  if (!url || !latest) return NOT_FOUND;
  if (latest.validAfterMs <= (ifModifiedSinceMs ?? 0)) return { status: 304 };
  return { status: 200, body: latest.consensus[url[1] === '-microdesc' ? 'microdesc' : 'ns'] };
}

function answerCertificate(rest: string, { certificate, identity, signingKeyDigest }: AuthorityDocuments): DirReply {
  const [form = '', list = ''] = rest.split('/');
  const [fp, sk] = [toHex(identity), toHex(signingKeyDigest)];
  const ours = new Map(Object.entries({ all: '', authority: '', fp, sk, 'fp-sk': `${fp}-${sk}` })).get(form);
  const isAsked = ours !== undefined && list.toUpperCase().split('+').includes(ours);
  return isAsked ? { status: 200, body: certificate } : NOT_FOUND;
}

function answerDescriptors(kind: DescriptorKind, rest: string, editions: readonly Edition[]): DirReply {
  const listed = editions[0]?.listed ?? [];
  let found: (Buffer | undefined)[] = [];
  if (rest.startsWith('d/')) {
    found = parseDigestList(kind, rest.slice('d/'.length)).map((digest) =>
      editions.find(({ documents }) => documents[kind].has(digest))?.documents[kind].get(digest),
    );
  } else if (rest.startsWith('fp/')) {
    const wanted = new Set(parseDigestList('server', rest.slice('fp/'.length)));
    found = listed.filter(({ descriptor }) => wanted.has(digestKey(descriptor.rsaId))).map(({ texts }) => texts[kind]);
  } else if (rest === 'all') found = listed.map(({ texts }) => texts[kind]);
  const body = Buffer.concat(found.filter((text) => text !== undefined));
  return body.length > 0 ? { status: 200, body: new SharedDocument(body) } : NOT_FOUND;
}
