import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseInvocation, sourcesOf } from '../../src/main/cli/invocation.ts';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { Configuration } from '../../src/main/operator/torrc/configuration.ts';
import { OperatorError } from '../../src/shared/errors.ts';
import { KEYWORDS } from '../../src/shared/options/names.ts';
import { scratch, withoutOurOwn } from '../config/helpers.ts';
import { recordingLog } from '../support/recording-log.ts';
import { describeWithTor } from '../support/tor.ts';

const [ID, OTHER_ID] = ['A', 'B'].map((digit) => digit.repeat(40));
const pair = (make) => [1, 2].map(make);
const SERVER = pair((n) => `a${n} orport=${n} v3ident=${n === 1 ? ID : OTHER_ID} 127.0.0.1:${n} ${ID}`);

/** Two values for an option, by a pattern for its name. None holds a host name, which tor would look up. */
const BY_NAME = [
  [/^(Alternate\w+|Dir)Authority$/, SERVER],
  [/^FallbackDir$/, pair((n) => `127.0.0.1:${n} orport=${n} id=${ID}`)],
  [/Policy$|^AuthDir(BadExit|Invalid|MiddleOnly|Reject)$|^Reachable/, pair((n) => `reject 192.0.2.${n}:*`)],
  [/^(Address|OutboundBindAddress\w*)$/, ['127.0.0.1', '[::1]']],
  [/Hashed/, pair((n) => `16:${String(n).repeat(16)}60${ID}`)],
  [/^Log$/, ['warn stderr', 'err stderr']],
  [/^MapAddress$/, pair((n) => `192.0.2.${n} 127.0.0.1`)],
  [/^MyFamily$/, [ID, OTHER_ID]],
  [/^FamilyId$/, ['A', 'E'].map((letter) => letter.repeat(43))],
  [/^Bridge$|^(Socks\d|HTTPS?)Proxy$/, pair((n) => `127.0.0.1:${n}`)],
  [/^TCPProxy$/, pair((n) => `haproxy 127.0.0.1:${n}`)],
  [/TransportPlugin$/, pair((n) => `t${n} exec /nowhere`)],
  [/^ServerTransportListenAddr$/, pair((n) => `t${n} 127.0.0.1:${n}`)],
  [/^(ServerTransportOptions|ConsensusParams)$/, pair((n) => `t${n} a=${n}`)],
  [/^Recommended/, pair((n) => `0.4.9.${n}`)],
  [/^AccountingStart$/, pair((n) => `day ${n}:00`)],
  [/^(ControlSocket|ClientOnionAuthDir)$/, ['/tmp', '/var']],
  [/Ports$|^__OwningControllerProcess$|Proxy(Username|Password)$/, pair(String)],
  [/Authenticator$/, pair((n) => `a:${n}`)],
  [/CCs$/, ['aa', 'bb']],
];
const BY_TYPE = {
  Filename: pair((n) => `/nowhere/${n}`),
  String: ['one', 'two'],
  CommaList: ['a,b', 'c'],
  RouterList: ['a,b', 'c'],
};

const OTHER_CHOICES = { SafeLogging: '0', AccountingRule: 'sum', ConfluxClientUX: 'latency' };

function valuesOf({ name, row: { kind, initial } }, index) {
  // Only the last value of a plain option has to make sense with the others, and its default does.
  if (initial) return [OTHER_CHOICES[name] ?? (initial === '1' ? '0' : '1'), initial];
  if (kind.type === 'Dependent')
    return pair((n) => `${1000 * n + index}${name === 'DirPort' && n === 1 ? ' NoAdvertise' : ''}`);
  return BY_NAME.find(([pattern]) => pattern.test(name))?.[1] ?? BY_TYPE[kind.type] ?? pair(String);
}

/** Those of a service have cases of their own. tor would look the User up, and must keep DisableNetwork. */
const OPTIONS = KEYWORDS.filter(({ name, option, row }) => name === option && !row.own && row.status.is !== 'refused')
  .filter(({ name }) => name !== 'User' && name !== 'DisableNetwork')
  .map((keyword, index) => ({
    name: keyword.name,
    isList: keyword.row.kind.repeats,
    values: valuesOf(keyword, index),
  }));

/** Lines of the defaults file, then of the torrc, then of the command line. X is an option, and a and b its values. */
const LAYERINGS = [
  ['', 'X a,X b', ''],
  ['', 'X a,+X b', ''],
  ['', 'X a,/X,X b', ''],
  ['X a', 'X b', ''],
  ['X a', '+X b', ''],
  ['X a', 'X a,+X b', ''],
  ['', 'X a', 'X b'],
  ['', 'X a', '+X b'],
  ['X a', '/X', ''],
  ['', 'X a', '/X'],
  ['', 'X b,X', ''],
];

/** Cleared, these hold a value that is not allowed. */
const NEED_A_VALUE =
  `BandwidthBurst ClientBootstrapConsensusMaxInProgressTries ClientDNSRejectInternalAddresses ConnLimit
  DormantClientTimeout KeepalivePeriod LogTimeGranularity MaxClientCircuitsPending Schedulers SigningKeyLifetime
  TestingAuthDirTimeToLearnReachability TestingAuthKeyLifetime TestingAuthKeySlop TestingBridgeDownloadInitialDelay
  TestingClientMaxIntervalWithoutRequest TestingDirConnectionMaxStall TestingLinkCertLifetime TestingLinkKeySlop
  TestingMinTimeToReportBandwidth TestingSigningKeySlop TestingV3AuthInitialDistDelay TestingV3AuthInitialVoteDelay
  TestingV3AuthInitialVotingInterval TokenBucketRefillInterval VirtualAddrNetworkIPv4 VirtualAddrNetworkIPv6`.split(
    /\s+/,
  );
/** tor needs a value for it too, but Ramson ignores it. */
const FOR_AUTHORITIES = 'MinimalAcceptedServerVersion';

/** What Ramson and then tor make of the options, laid in that way. */
function dumps(options, layering, always = '') {
  const path = scratch();
  const [defaults, torrc, commandLine] = layering.map((layer) =>
    options.flatMap(({ name, values: [a, b] = [] }) =>
      (layer.match(/[^,]+/g) ?? []).map((line) =>
        line.split(' ').map((word) => ({ a, b })[word] ?? word.replace('X', name)),
      ),
    ),
  );
  const text = (lines) => lines.map((words) => `${words.join(' ')}\n`).join('');
  writeFileSync(path('defaults'), `DisableNetwork 1\n${always}\n${text(defaults)}`);
  writeFileSync(path('torrc'), text(torrc));
  const args = ['--defaults-torrc', path('defaults'), '-f', path('torrc'), ...commandLine.flat()];
  const { status, stdout } = spawnSync(requireTorProgram('tor'), [...args, '--dump-config', 'full'], {
    encoding: 'utf8',
  });
  const theirs = status === 0 ? stdout : 'rejected';
  try {
    return [
      withoutOurOwn(new Configuration(sourcesOf(parseInvocation(args, [])), recordingLog()).text('full')),
      theirs,
    ];
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    return [`rejected: ${error.message}`, theirs];
  }
}

/** Options that do not go with the rest: a bridge's, and then a client's, which can have only one proxy. */
const APART = [
  /^BridgeDistribution$/,
  /^(Alternate|Reachable|Socks5Proxy)/,
  /^Socks4Proxy/,
  /^HTTPSProxy/,
  /^TCPProxy/,
];

// One tor is asked about as many options as go together.
describeWithTor('every option, given twice, with + and with /, beside tor', () => {
  test.each(LAYERINGS)('defaults %j, torrc %j, command line %j', (...layering) => {
    const clears = layering.join().replace(/,+$/, '').endsWith('X');
    const options = OPTIONS.filter(({ name }) => !clears || ![...NEED_A_VALUE, FOR_AUTHORITIES].includes(name));
    const [bridge, ...clients] = APART.map((pattern) => options.filter(({ name }) => pattern.test(name)));
    const others = options.filter(({ name }) => !APART.some((pattern) => pattern.test(name)));
    // A line without a value clears a plain option and leaves a list, and those two results do not go together.
    const parts = layering[1].endsWith(',X')
      ? [true, false].map((isList) => others.filter((one) => one.isList === isList))
      : [others];
    for (const [ours, theirs] of [
      dumps(bridge, layering, 'ORPort 1\nBridgeRelay 1'),
      ...clients.map((client) => dumps(client, layering)),
      ...parts.map((part) => dumps(part, layering)),
    ]) {
      expect(ours).toBe(theirs);
      expect(theirs).not.toBe('rejected');
    }
  });

  test.each(NEED_A_VALUE)('/%s is rejected', (name) => {
    expect(dumps([{ name }], ['', '/X', ''])).toEqual([expect.stringMatching(`^rejected: .*${name}`), 'rejected']);
  });
});
