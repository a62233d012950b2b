import type { Options } from '../../../../shared/options/options.ts';
import { parseFingerprint } from '../../../../shared/policy/router-set.ts';
import type { Live } from '../../../../shared/util/signal.ts';
import { formatTime } from '../../../../shared/util/time.ts';
import { findRelay } from '../../../client/paths/relay-rules.ts';
import type { Directory } from '../../../directory/directory.ts';
import type { KnownRelay } from '../../../directory/known-relay.ts';
import type { Clock } from '../../../runtime/clock.ts';
import { statusEntries } from '../describe-network.ts';
import { refuse } from '../syntax.ts';
import type { InfoKeys } from './get-info.ts';

interface Deps {
  readonly directory: Directory;
  readonly clock: Clock;
  readonly options: Live<Pick<Options, 'UseMicrodescriptors' | 'FetchUselessDescriptors'>>;
  readonly isRelay: boolean;
}

export function directoryInfo(deps: Deps): InfoKeys {
  const { directory, clock, options } = deps;
  const { texts } = directory;
  const named = (name: string): KnownRelay | undefined => findRelay(directory.relays, name);
  const idOf = (name: string): Buffer | undefined => {
    const fingerprint = parseFingerprint(name);
    return fingerprint ? Buffer.from(fingerprint, 'hex') : named(name)?.rsaId;
  };
  const status = (name: string): string | undefined => {
    // As in tor: until there is a consensus, no relay is said to be unknown.
    if (!directory.consensus) return '';
    const relay = named(name);
    return relay && texts.status(relay);
  };
  const microdescriptor = (rsaId: Buffer | undefined) => rsaId && texts.microdescriptor(rsaId);
  const consensus = (flavor: 'ns' | 'microdesc'): Buffer =>
    texts.consensus(flavor) ??
    refuse(551, 'Could not open cached consensus. Make sure FetchUselessDescriptors is set to 1.');
  const usesMicro = (): boolean => options.current.UseMicrodescriptors !== false;
  return {
    ...consensusInfo(deps),
    'ns/all': async () => (await statusEntries(directory, clock)).join(''),
    'ns/id/*': (id) => (parseFingerprint(id) || id === '' ? status(id) : refuse(551, 'Data not decodeable as hex')),
    'ns/name/*': status,
    'desc/download-enabled': () => !usesMicro() || options.current.FetchUselessDescriptors || !!texts.consensus('ns'),
    'md/id/*': (id) => microdescriptor(idOf(id)),
    'md/name/*': (name) => microdescriptor(idOf(name)),
    'md/all': () => readAll(directory, (rsaId) => texts.microdescriptor(rsaId)),
    'md/download-enabled': () =>
      usesMicro() || options.current.FetchUselessDescriptors || !!texts.consensus('microdesc'),
    'dir/status-vote/current/consensus': () => consensus('ns'),
    'dir/status-vote/current/consensus-microdesc': () => consensus('microdesc'),
    // These documents were abolished, and tor gives nothing for them.
    'dir/status/*': () => '',
    'status/enough-dir-info': () => directory.hasEnoughForCircuits,
  };
}

function consensusInfo({ directory, isRelay }: Deps): InfoKeys {
  const timeOf = (key: `${'validAfter' | 'freshUntil' | 'validUntil'}Ms`) => (): string =>
    directory.consensus ? formatTime(directory.consensus[key]) : '';
  const versions = (): readonly string[] | undefined =>
    directory.consensus?.[isRelay ? 'serverVersions' : 'clientVersions'];
  return {
    'consensus/valid-after': timeOf('validAfterMs'),
    'consensus/fresh-until': timeOf('freshUntilMs'),
    'consensus/valid-until': timeOf('validUntilMs'),
    'sr/current': () => directory.consensus?.sharedRandomCurrent?.toString('base64') ?? '',
    'sr/previous': () => directory.consensus?.sharedRandomPrevious?.toString('base64') ?? '',
    'status/version/recommended': () => versions()?.join() ?? '?',
    // The authorities judge versions of tor, and say nothing of Ramson's.
    'status/version/current': () => 'unknown',
  };
}

async function readAll(
  directory: Directory,
  read: (rsaId: Buffer) => Promise<Buffer | undefined>,
): Promise<Buffer | string> {
  const found: Buffer[] = [];
  for (const { rsaId } of directory.relays.all) {
    const text = await read(rsaId);
    if (text) found.push(text);
  }
  return found.length > 0 ? Buffer.concat(found) : '';
}
