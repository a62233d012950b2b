// The GETINFO keys for server descriptors and extra-info documents: control-spec, section 3.9.
import { fromHex, toHex } from '../../../../shared/bytes/encoding.ts';
import { SHA1_BYTES } from '../../../../shared/crypto/digests.ts';
import { formatEntry } from '../../../../shared/documents/build-consensus.ts';
import { parseServerDescriptor } from '../../../../shared/documents/server-descriptor.ts';
import type { Options } from '../../../../shared/options/options.ts';
import { formatSummary, summarize } from '../../../../shared/policy/port-summary.ts';
import { parseFingerprint } from '../../../../shared/policy/router-set.ts';
import type { Live } from '../../../../shared/util/signal.ts';
import { SECOND_MS } from '../../../../shared/util/time.ts';
import { findRelay } from '../../../client/paths/relay-rules.ts';
import type { CachingDirectory } from '../../../directory/caching-directory.ts';
import { keyBytes, parseDigestList } from '../../../directory/digests.ts';
import { PURPOSES, type Unlisted, type UnlistedDescriptors } from '../../../directory/unlisted-descriptors.ts';
import type { Clock } from '../../../runtime/clock.ts';
import { findUnlisted } from '../commands/descriptors.ts';
import { statusEntries } from '../describe-network.ts';
import { refuse } from '../syntax.ts';
import type { InfoKeys } from './get-info.ts';

interface Deps {
  readonly directory: Pick<CachingDirectory, 'cache' | 'consensus' | 'relays' | 'texts'>;
  readonly unlisted: Pick<UnlistedDescriptors, 'all'>;
  readonly clock: Clock;
  readonly options: Live<Pick<Options, 'Nickname'>>;
  /** A relay's own. */
  readonly own:
    | { readonly rsaId: Buffer; signed(): { readonly descriptor: string; readonly extraInfo: string } | undefined }
    | undefined;
}

type Held = Pick<Unlisted, 'annotations' | 'text'>;
type Text = string | Buffer | undefined;

export function descriptorInfo(deps: Deps): InfoKeys {
  const { directory, unlisted, options, own } = deps;
  const { texts } = directory;
  const ownClaims = () => {
    const text = own?.signed()?.descriptor;
    return text === undefined ? undefined : parseServerDescriptor(Buffer.from(text)).claims;
  };
  const textOf = (rsaId: Buffer, all: readonly Unlisted[]): Text =>
    own?.rsaId.equals(rsaId) ? own.signed()?.descriptor : newest(deps, rsaId, unlistedFor(all, rsaId))?.text();
  const byName = async (name: string): Promise<Text> => {
    const all = await unlisted.all();
    const rsaId = idOf(name) ?? (findRelay(directory.relays, name) ?? findUnlisted(all, name)?.target)?.rsaId;
    return rsaId && textOf(rsaId, all);
  };
  const byDigest = async (digest: Buffer, all: readonly Unlisted[]): Promise<Text> =>
    (await texts.byDigest('server', digest)) ??
    all.find(({ claims }) => claims.digest.equals(digest))?.text() ??
    (ownClaims()?.digest.equals(digest) ? own?.signed()?.descriptor : undefined);
  const each = (read: (digest: Buffer, all: readonly Unlisted[]) => Text | Promise<Text>) => async (list: string) => {
    const all = await unlisted.all();
    const digests = parseDigestList('server', list.replace(/\.z$/, '')).sort().map(keyBytes);
    return served(await Promise.all(digests.map((digest) => read(digest, all))));
  };
  return {
    'desc/id/*': byName,
    'desc/name/*': (name) => (own && name === options.current.Nickname ? own.signed()?.descriptor : byName(name)),
    'desc/all-recent': async () => {
      const all = await allTexts(deps);
      return all.length > 0 ? Buffer.concat(all) : '';
    },
    'desc-annotations/id/*': async (id) => {
      const rsaId = idOf(id);
      return rsaId && newest(deps, rsaId, unlistedFor(await unlisted.all(), rsaId))?.annotations;
    },
    'dir/server/all': async () => served(await allTexts(deps)),
    'dir/server/authority': () => served([own?.signed()?.descriptor]),
    'dir/server/fp/*': each(textOf),
    'dir/server/d/*': each(byDigest),
    'dir/server/*': () => refuse(551, 'Key not recognized'),
    'extra-info/digest/*': (hex) => {
      const digest = fromHex(hex, SHA1_BYTES);
      if (!digest) return undefined;
      return ownClaims()?.extraInfoDigest?.equals(digest) ? own?.signed()?.extraInfo : texts.byDigest('extra', digest);
    },
    'ns/purpose/*': (purpose) => entriesFor(deps, purpose),
  };
}

function idOf(name: string): Buffer | undefined {
  return fromHex(parseFingerprint(name) ?? '', SHA1_BYTES);
}

function unlistedFor(all: readonly Unlisted[], rsaId: Buffer): Unlisted | undefined {
  return all.find(({ claims }) => claims.rsaId.equals(rsaId));
}

/** Of the descriptor that we fetched by its listing and the unlisted one. */
function newest({ directory: { cache } }: Deps, rsaId: Buffer, unlisted: Unlisted | undefined): Held | undefined {
  const store = cache.descriptors.server;
  const stored = store.get(cache.digestOf('server', rsaId) ?? '');
  if (!stored || (unlisted && unlisted.claims.publishedMs > stored.publishedSeconds * SECOND_MS)) return unlisted;
  return { annotations: stored.annotations, text: () => store.read([stored.digest]) };
}

async function allTexts(deps: Deps): Promise<Buffer[]> {
  const unlisted = new Map((await deps.unlisted.all()).map((one) => [toHex(one.claims.rsaId), one]));
  const listed = deps.directory.relays.all.flatMap(({ rsaId, fingerprint }) => {
    const held = newest(deps, rsaId, unlisted.get(fingerprint));
    unlisted.delete(fingerprint);
    return held ?? [];
  });
  return [...listed, ...unlisted.values()].map((held) => held.text());
}

function served(texts: readonly Text[]): Buffer {
  const found = Buffer.concat(texts.map((text = '') => Buffer.from(text)));
  return found.length > 0 ? found : refuse(551, 'Servers unavailable');
}

async function entriesFor({ directory, unlisted, clock }: Deps, purpose: string): Promise<string> {
  if (directory.consensus && !PURPOSES.some((name) => name === purpose)) refuse(551, 'Unknown purpose');
  const isGeneral = purpose === 'general';
  const entries = (await unlisted.all()).flatMap(({ claims, annotations }) => {
    const listed = directory.relays.byRsaId(claims.rsaId);
    if (!annotations.includes(`@purpose ${purpose}\n`) || (listed && isGeneral)) return [];
    const flags = listed?.flags ?? (claims.isTunnelledDirServer || claims.dirPort ? ['V2Dir'] : []);
    const bandwidth = Math.floor(Math.min(claims.bandwidth.rate, claims.bandwidth.observed) / 1000);
    const rest = { version: '', protocols: '', bandwidth, isUnmeasured: false };
    return formatEntry({ ...claims, ...rest, flags, exitPorts: formatSummary(summarize(claims.exitPolicy, 4)) }, 'ns');
  });
  return [...(isGeneral ? await statusEntries(directory, clock) : []), ...entries].join('');
}
