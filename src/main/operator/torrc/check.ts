import { isAbsolute } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { findKeyword } from '../../../shared/options/names.ts';
import { defaultSettings, OPTION_ROWS, type Options } from '../../../shared/options/options.ts';
import { aboutSetting, badValue, type Setting } from '../../../shared/options/setting.ts';
import { isIpv6, parseIp } from '../../../shared/policy/address.ts';
import { parseLogLine } from '../logging/log-line.ts';
import { checkClient } from './check-client.ts';
import { checkRelay } from './check-relay.ts';
import { checkRoutes } from './check-routes.ts';
import { showOption } from './dump.ts';
import { parseHashedPassword } from './hashed-password.ts';
import type { Review } from './review.ts';

const MAX_KIST_INTERVAL_MS = 100;
const SOCKET_BUFFER_BYTES = { least: 2048, most: 262_144 };
const LEAST_STALL_SECONDS = 5;

/** Throws an OperatorError for whatever tor would reject, and for what Ramson cannot honour. */
export function checkOptions(review: Review): void {
  checkProcess(review);
  checkControl(review);
  checkLinks(review);
  checkDirectory(review);
  checkRelay(review);
  checkClient(review);
  checkRoutes(review);
  checkEachLine(review);
}

function hasOwnAuthorities(options: Pick<Options, 'DirAuthority' | `Alternate${'Dir' | 'Bridge'}Authority`>): boolean {
  const { DirAuthority, AlternateDirAuthority, AlternateBridgeAuthority } = options;
  return DirAuthority.length > 0 || (AlternateDirAuthority.length > 0 && AlternateBridgeAuthority.length > 0);
}

function checkProcess(review: Review): void {
  const { ConnLimit, LogTimeGranularity } = review.options;
  review.rejectIf(ConnLimit === 0, 'ConnLimit', 'it must be more than 0');
  review.rejectIf(LogTimeGranularity === 0, 'LogTimeGranularity', 'it must be more than 0');
  const isVerbose = review.eachLine('Log', parseLogLine).some(({ filter }) => filter.info.size + filter.debug.size > 0);
  const risk = 'your log may contain sensitive information; keep it only as long as you need it';
  review.warnIf(isVerbose, 'Log', risk);
  review.warnIf(!isVerbose && review.options.SafeLogging === '0', 'SafeLogging', risk);
  review.eachLine(
    '__OwningControllerProcess',
    (pid) => /^0*[1-9]\d*(?:[ :]|$)/.test(pid) || badValue('expected a process id'),
  );
}

function checkControl(review: Review): void {
  const { options } = review;
  review.eachLine('HashedControlPassword', parseHashedPassword);
  review.eachLine('__HashedControlSessionPassword', parseHashedPassword);
  const hasNoSocket = !review.settings.get('ControlSocket')?.length;
  review.rejectIf(
    options.ControlSocketsGroupWritable && hasNoSocket,
    'ControlSocketsGroupWritable',
    'it needs a ControlSocket',
  );
  const passwords = options.HashedControlPassword.length + options.__HashedControlSessionPassword.length;
  for (const name of ['ControlPort', 'ControlSocket'] as const) {
    const isOpen = options[name].some(({ path, flags }) => path === undefined || flags.has('WorldWritable'));
    const isUnguarded = isOpen && passwords === 0 && !options.CookieAuthentication;
    review.warnIf(isUnguarded, name, 'any program on this host can take control; set CookieAuthentication 1');
  }
}

function checkLinks(review: Review): void {
  const { options } = review;
  for (const purpose of ['', 'OR', 'Exit', 'PT'] as const) {
    const families = new Set<boolean>();
    review.eachLine(`OutboundBindAddress${purpose}`, (text) => {
      const family = isIpv6(parseIp(text) ?? badValue(`"${text}" is not an IP address`));
      if (families.has(family)) badValue('give at most one address for each IP version');
      families.add(family);
    });
  }
  const refill = options.TokenBucketRefillInterval;
  review.rejectIf(refill < 1 || refill > 1000, 'TokenBucketRefillInterval', 'it must be from 1 to 1000 msec');
  review.rejectIf(options.KeepalivePeriod === 0, 'KeepalivePeriod', 'it must be more than 0');
  const { least, most } = SOCKET_BUFFER_BYTES;
  const bytes = options.ConstrainedSockSize;
  const isOddSize = options.ConstrainedSockets && (bytes < least || bytes > most || bytes % 1024 !== 0);
  review.rejectIf(isOddSize, 'ConstrainedSockSize', `it must be a whole number of KB from ${least} to ${most} bytes`);
  const areKnown = options.Schedulers.every((name) => /^(?:kist|kistlite|vanilla)$/i.test(name));
  review.rejectIf(options.Schedulers.length === 0 || !areKnown, 'Schedulers', 'choose from KIST, KISTLite and Vanilla');
  review.rejectIf(options.KISTSockBufSizeFactor < 0, 'KISTSockBufSizeFactor', 'it must be at least 0');
  review.rejectIf(options.KISTSchedRunInterval > MAX_KIST_INTERVAL_MS, 'KISTSchedRunInterval', 'the most is 100 msec');
}

function checkDirectory(review: Review): void {
  const { options } = review;
  const alternates = options.AlternateDirAuthority.length + options.AlternateBridgeAuthority.length;
  review.rejectIf(options.DirAuthority.length > 0 && alternates > 0, 'DirAuthority', 'it excludes Alternate*Authority');
  if (!hasOwnAuthorities(options)) {
    const why = 'that is only for a private network, with DirAuthority lines of its own';
    review.rejectIf(options.TestingTorNetwork, 'TestingTorNetwork', why);
    review.rejectIf(!options.ClientDNSRejectInternalAddresses, 'ClientDNSRejectInternalAddresses', why);
  }
  const isAlone = options.FetchDirInfoExtraEarly && !options.FetchDirInfoEarly;
  review.rejectIf(isAlone, 'FetchDirInfoExtraEarly', 'it needs FetchDirInfoEarly 1');
  for (const name of [
    'TestingClientMaxIntervalWithoutRequest',
    'ClientBootstrapConsensusMaxInProgressTries',
  ] as const) {
    review.rejectIf(options[name] === 0, name, 'it must be more than 0');
  }
  const isHasty = options.TestingDirConnectionMaxStall < LEAST_STALL_SECONDS;
  review.rejectIf(isHasty, 'TestingDirConnectionMaxStall', `the least is ${LEAST_STALL_SECONDS} seconds`);
}

/** What the table itself says of each option that has been set. */
function checkEachLine(review: Review): void {
  const { TestingTorNetwork, RunAsDaemon } = review.options;
  const noticed = new Set<string>();
  for (const [option, lines] of review.settings) {
    const isTestOnly = OPTION_ROWS[option].testOnly && !TestingTorNetwork;
    const isUsual = isDeepStrictEqual(showOption(review.settings, option), showOption(new Map(), option));
    review.rejectIf(isTestOnly && !isUsual, option, 'it may be changed only with TestingTorNetwork 1');
    for (const setting of lines) {
      const keyword = findKeyword(setting.name);
      const { kind, status, initial } = typeof keyword === 'object' ? keyword.row : OPTION_ROWS[option];
      if (kind.type === 'Filename') checkPath(review, setting, RunAsDaemon);
      const usual = defaultSettings(option, TestingTorNetwork)[0]?.value ?? (initial || undefined);
      const isOff = kind.type === 'Dependent' && setting.value === '0';
      if (isOff || (!kind.repeats && kind.show(setting.value) === kind.show(usual))) continue;
      if (status.is === 'refused') review.rejectLine(setting, `not supported: ${status.reason}`);
      if (status.is !== 'ignored' || noticed.has(setting.name)) continue;
      noticed.add(setting.name);
      review.remark('notice', aboutSetting(setting, `ignored: ${status.reason}`));
    }
  }
}

function checkPath(review: Review, setting: Setting, isDaemon: boolean): void {
  if (isAbsolute(setting.value) || setting.value.startsWith('~')) return;
  if (isDaemon) review.rejectLine(setting, 'with RunAsDaemon 1, the path must be absolute');
  else review.remark('warn', aboutSetting(setting, `this relative path starts from ${process.cwd()}`));
}
