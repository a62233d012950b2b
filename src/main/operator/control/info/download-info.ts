// GETINFO downloads/*: control-spec, section 3.9.
import { fromHex, toHex } from '../../../../shared/bytes/encoding.ts';
import { SHA1_BYTES } from '../../../../shared/crypto/digests.ts';
import type { Flavor } from '../../../../shared/documents/consensus-entries.ts';
import { formatTime, SECOND_MS } from '../../../../shared/util/time.ts';
import type { CachingDirectory } from '../../../directory/caching-directory.ts';
import { digestKey, keyBytes } from '../../../directory/digests.ts';
import type { Attempts } from '../../../directory/fetch/backoff.ts';
import { certName } from '../../../directory/fetch/consensus-fetcher.ts';
import type { Clock } from '../../../runtime/clock.ts';
import { refuse } from '../syntax.ts';
import type { InfoKeys } from './get-info.ts';

interface Deps {
  readonly directory: Pick<CachingDirectory, 'cache' | 'downloads'>;
  /** By fingerprint. Undefined without UseBridges. */
  readonly bridgeDownloads: () => ReadonlyMap<string, Attempts> | undefined;
  readonly clock: Clock;
}

interface Schedule {
  readonly name: 'GENERIC' | 'CONSENSUS' | 'BRIDGE';
  readonly wantsAuthority?: boolean;
  /** tor's back-off counts attempts here, and not failures. */
  readonly countsAttempts?: boolean;
}

type Describe = (schedule: Schedule, attempts: Attempts | undefined) => string;

export function downloadInfo(deps: Deps): InfoKeys {
  const { directory, bridgeDownloads, clock } = deps;
  const { cache, downloads } = directory;
  const describe: Describe = (schedule, attempts) => describeStatus(clock, schedule, attempts);
  const listed = (): readonly string[] =>
    cache.consensuses.ns.current?.descriptorDigests ??
    refuse(551, "We don't seem to have a networkstatus-flavored consensus");
  const bridges = () => bridgeDownloads() ?? refuse(551, "We don't seem to be using bridges");
  return {
    'downloads/networkstatus/*': (question) => consensusStatus(deps, describe, question),
    'downloads/cert/*': (question) => certStatus(deps, describe, question),
    'downloads/desc/descs': () => digestLines(listed().map((digest) => toHex(keyBytes(digest)))),
    'downloads/desc/*': (hex) => {
      const digest = digestKey(parseDigest(hex));
      if (!listed().includes(digest)) refuse(551, 'No such descriptor digest found');
      return describe({ name: 'GENERIC' }, downloads.descriptors.server.attemptsFor(digest));
    },
    'downloads/bridge/bridges': () => digestLines([...bridges().keys()]),
    'downloads/bridge/*': (hex) => {
      const attempts = bridges().get(toHex(parseDigest(hex))) ?? refuse(551, 'No such bridge identity digest found');
      return describe({ name: 'BRIDGE', countsAttempts: true }, attempts);
    },
  };
}

function consensusStatus({ directory: { downloads } }: Deps, describe: Describe, question: string): string {
  const [, flavor, phase] =
    /^(ns|microdesc)(?:\/(bootstrap|running))?$/.exec(question) ?? refuse(551, 'Unknown flavor');
  const { usable } = downloads;
  if (phase === 'running' || (!phase && !usable.isBootstrapping))
    return describe({ name: 'CONSENSUS' }, downloads.consensuses[flavor as Flavor].attempts);
  // tor files its two series of first attempts under the two flavours, whichever flavour they are for.
  const wish = flavor === 'ns' ? 'authority' : 'fallback';
  const schedule = { name: 'CONSENSUS', wantsAuthority: wish === 'authority', countsAttempts: true } as const;
  return describe(schedule, usable.firstAttempts[wish]);
}

/** Certificates are asked for along with a consensus, and have no schedule of their own. */
function certStatus({ directory: { cache, downloads } }: Deps, describe: Describe, question: string): string {
  const { certFailures, usable } = downloads;
  const held = cache.certs.all.map(certName);
  const known = [...new Set([...held, ...certFailures.keys()])];
  const identities = new Set([
    ...downloads.certIdentities.map(toHex),
    ...known.map((pair) => pair.split('-')[0] ?? ''),
  ]);
  if (question === 'fps') return digestLines([...identities]);
  const [, hex = '', key] =
    /^fp\/([^/]*)(?:\/(.*))?$/.exec(question) ?? refuse(551, 'Unknown certificate download status query');
  const identity = toHex(parseDigest(hex));
  if (!identities.has(identity)) refuse(551, 'No such authority identity digest');
  let pairs = known.filter((pair) => pair.startsWith(identity));
  if (key === 'sks') return digestLines(pairs.map((pair) => pair.split('-')[1] ?? ''));
  if (key !== undefined) {
    pairs = [`${identity}-${toHex(parseDigest(key))}`].filter((pair) => known.includes(pair));
    if (pairs.length === 0) refuse(551, 'No such pair of identity and signing key digests');
  }
  const failures = pairs.reduce((sum, pair) => sum + (certFailures.get(pair) ?? 0), 0);
  return describe({ name: 'CONSENSUS' }, { dueMs: usable.attempts.dueMs, steps: failures, failures, lastDelayMs: 0 });
}

function describeStatus(clock: Clock, schedule: Schedule, attempts: Attempts | undefined): string {
  const { dueMs = clock.monotonicMs(), steps = 0, failures = 0, lastDelayMs = 0 } = attempts ?? {};
  return [
    `next-attempt-at ${formatTime(clock.wallMs() + dueMs - clock.monotonicMs())}`,
    `n-download-failures ${failures}`,
    `n-download-attempts ${schedule.countsAttempts ? steps : failures}`,
    `schedule DL_SCHED_${schedule.name}`,
    `want-authority DL_WANT_${schedule.wantsAuthority ? 'AUTHORITY' : 'ANY_DIRSERVER'}`,
    `increment-on DL_SCHED_INCREMENT_${schedule.countsAttempts ? 'ATTEMPT' : 'FAILURE'}`,
    'backoff DL_SCHED_RANDOM_EXPONENTIAL',
    `last-backoff-position ${steps}`,
    `last-delay-used ${Math.ceil(lastDelayMs / SECOND_MS)}`,
    '',
  ].join('\n');
}

function parseDigest(hex: string): Buffer {
  return fromHex(hex, SHA1_BYTES) ?? refuse(551, "That didn't look like a digest");
}

function digestLines(digests: readonly string[]): string {
  return digests.map((digest) => `${digest}\n`).join('');
}
