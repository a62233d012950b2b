import { readdirSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { parseInvocation } from '../../src/main/cli/invocation.ts';
import { Configuration } from '../../src/main/operator/torrc/configuration.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { describeWithOutsideData, outsidePath, readOutside } from '../support/outside-data.ts';
import { recordingLog } from '../support/recording-log.ts';
import { configure, scratch, textSource } from './helpers.ts';
import { AUTHORITY } from './torrc-cases.ts';

const fromFile = (path) => new Configuration({ torrc: { path } }, recordingLog());

describeWithOutsideData("operators' files", () => {
  test("each gets tor's verdict and tor's lines", () => {
    const before = process.cwd();
    onTestFinished(() => process.chdir(before));
    process.chdir(outsidePath('torrc'));
    const names = readdirSync('.').filter((name) => name.endsWith('.torrc'));
    expect(names.length).toBeGreaterThan(10);
    for (const name of names) {
      const expected = readOutside(`torrc/${name.replace(/torrc$/, 'expected')}`).toString();
      if (expected.startsWith('accept')) expect(`accept\n${fromFile(name).text()}`, name).toBe(expected);
      else expect(() => fromFile(name), name).toThrow(unknownOptionIn(expected));
    }
  });
});

/** Unlike tor, we leave out a fingerprint, which may be a bridge's. */
const unknownOptionIn = (said) => /Unknown option '\w+'/.exec(said)[0].replace(/ '[0-9A-F]{40}'/, '.');

describe('values', () => {
  test('sizes are in bytes, intervals in seconds, and Msec intervals in milliseconds', () => {
    const options = parseOptions('relaybandwidthrate 1.5 MBits\nHeartbeatPeriod 2 hours\nMaxOnionQueueDelay 2 seconds');
    expect(options).toMatchObject({
      RelayBandwidthRate: 196_608,
      RelayBandwidthBurst: 196_608,
      HeartbeatPeriod: 7200,
      MaxOnionQueueDelay: 2000,
    });
  });

  test('a test network has its own defaults, which a line still overrides', () => {
    const options = parseOptions('EnforceDistinctSubnets 1\nTestingTorNetwork 1');
    expect(options).toMatchObject({ ExitPolicyRejectPrivate: false, EnforceDistinctSubnets: true });
    expect(parseOptions('').ExitPolicyRejectPrivate).toBe(true);
  });

  test.each([
    ['ORPort 9001', 'ORPort', ['0.0.0.0 9001', ':: 9001']],
    ['ORPort 9001 IPv4Only', 'ORPort', ['0.0.0.0 9001']],
    ['ORPort 443\nORPort [2001:DB8::1]:443', 'ORPort', ['0.0.0.0 443', '2001:db8::1 443']],
    ['ORPort 9001\nClientOnly 1', 'ORPort', []],
    ['', 'SocksPort', ['127.0.0.1 9050']],
    ['SocksPort 0', 'SocksPort', []],
    ['SocksPort localhost:auto\n__SocksPort unix:"/a b"', 'SocksPort', ['127.0.0.1 auto', '/a b']],
    ['ControlPort 192.0.2.1:9051', 'ControlPort', []],
    ['ControlPort 192.0.2.1:9051\nCookieAuthentication 1', 'ControlPort', ['192.0.2.1 9051']],
  ])('%j gives its %s', (text, name, expected) => {
    expect(parseOptions(text)[name].map(({ host, port, path }) => path ?? `${host} ${port}`)).toEqual(expected);
  });

  test('the flags of a port include its defaults', () => {
    const [spec] = parseOptions(
      'SocksPort 1 isolatedestports OnionTrafficOnly NoIsolateSOCKSAuth SessionGroup=4',
    ).SocksPort;
    const flags = ['IsolateClientAddr', 'IsolateDestPort', 'OnionTraffic', 'PreferIPv6Automap', 'PreferSOCKSNoAuth'];
    expect([[...spec.flags].sort(), spec.sessionGroup]).toEqual([flags, 4]);
  });

  test('the lines of an onion service belong to the folder above them', () => {
    const text = 'HiddenServiceDir /a\nHiddenServicePort 80\nHiddenServiceMaxStreams 9\nHiddenServiceDir /b\n';
    expect(
      parseOptions(`${text}HiddenServicePort 1 unix:/s\nHiddenServicePort 2 [::1]`).HiddenServiceOptions,
    ).toMatchObject([
      { HiddenServiceMaxStreams: 9, HiddenServicePort: [{ virtualPort: 80, target: { host: '127.0.0.1', port: 80 } }] },
      {
        HiddenServiceMaxStreams: 0,
        HiddenServicePort: [{ target: { path: '/s' } }, { target: { host: '::1', port: 2 } }],
      },
    ]);
  });

  test('an authority becomes a record', () => {
    const id = 'A'.repeat(40);
    expect(parseOptions(AUTHORITY).DirAuthority).toMatchObject([
      { nickname: 'auth', host: '127.0.0.1', dirPort: 7001, orPort: 5001, fingerprint: id, v3Identity: id },
    ]);
  });
});

describe('layers', () => {
  const layered = (args) =>
    new Configuration(
      {
        defaults: textSource('Log notice syslog\nSocksPort 9050\nNumCPUs 2\nExitPolicy reject *:25'),
        torrc: textSource('+SocksPort 9150\nLog info stderr'),
        commandLine: parseInvocation(args, []).settings,
      },
      recordingLog(),
    );

  test('a list replaces that of the layer below, unless it starts with +', () => {
    expect(layered([]).text()).toBe('Log info stderr\nSocksPort 9050\nSocksPort 9150\n');
  });

  test('the command line comes last, with or without dashes', () => {
    const { current } = layered(['--numcpus', '3', '/ExitPolicy', '+Log', 'err', '--SocksPort', '1']).options;
    expect(current).toMatchObject({
      NumCPUs: 3,
      ExitPolicy: [],
      Log: ['info stderr', 'err'],
      SocksPort: [{ port: 1 }],
    });
  });

  test('a password on the command line is never saved', () => {
    const configuration = layered(['HashedControlPassword', `16:${'AB'.repeat(29)}`]);
    expect(configuration.options.current.__HashedControlSessionPassword).toHaveLength(1);
    expect(configuration.text()).not.toContain('16:');
  });
});

describe('%include', () => {
  test('takes files, folders and patterns in order, without hidden files or inner folders', () => {
    const path = scratch({
      torrc: (at) => `%include ${at('d')}\n%include "${at('*/?.conf')}"\n%include ${at('none*')}\nLog err`,
      'd/2': 'Log info',
      'd/1': 'Log debug',
      'd/.hidden': 'wrong',
      'd/inner/3': 'wrong',
      'e/a.conf': (at) => `%include ${at('last')}`,
      'e/aXconf': 'wrong',
      last: 'Log warn',
    });
    expect(fromFile(path('torrc')).options.current.Log).toEqual(['debug', 'info', 'warn', 'err']);
  });

  test('names the file at fault', () => {
    const path = scratch({
      a: (at) => `%include ${at('b')}`,
      b: '\nNumCPUs x',
      loop: (at) => `%include ${at('loop')}`,
    });
    expect(() => fromFile(path('a'))).toThrow(`${path('b')} line 2: NumCPUs: "x" is not a whole number`);
    expect(() => fromFile(path('loop'))).toThrow('does a file include itself?');
    expect(() => configure(`%include ${path('none')}`)).toThrow(/torrc line 1: %include: ENOENT/);
    expect(() => fromFile('/dev/zero')).toThrow('larger than 16 MB');
  });
});

describe('encodings', () => {
  const text = '# Zoë\nNickname abc\nContactInfo Zoë \\\n  <z@example.org>\nORPort "9001"\nExitRelay 0\n';
  const utf16 = (source) => Buffer.from(source, 'utf16le');

  test.each([
    ['a byte-order mark', `\ufeff${text}`],
    ['CRLF', text.replaceAll('\n', '\r\n')],
    ['CR', text.replaceAll('\n', '\r')],
    ['UTF-16LE', utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`)],
    ['UTF-16BE', utf16(`\ufeff${text}`).swap16()],
    ['UTF-16 without a mark', utf16(text)],
    ['a legacy code page in a comment', Buffer.concat([Buffer.from('# Zoë\n', 'latin1'), Buffer.from(text)])],
  ])('%s makes no difference', (_, bytes) => {
    expect(configure(bytes).options.current).toMatchObject({ Nickname: 'abc', ContactInfo: 'Zoë   <z@example.org>' });
  });

  test('a legacy code page in a value is named', () => {
    expect(() => configure(Buffer.from(text, 'latin1'))).toThrow('line 3: ContactInfo: this is in a legacy code page');
  });
});

describe('messages', () => {
  test.each([
    ['\n\nNicknmae a', "torrc line 3: Unknown option 'Nicknmae'. Did you mean Nickname?"],
    ['ORPort=9001', 'Put a space between the name and the value.'],
    ['ORPort\u00a09001', 'It holds the character U+00A0.'],
    ['ContactInfo a \\\n b\nBandwidthRate 10 MiB', 'line 3: BandwidthRate: "MiB" is not a unit'],
    ['BandwidthRate 1,5 MB', 'without separators'],
    ['ContactInfo "C:\\Users"', 'line 1: ContactInfo: \\U is not an escape'],
    ['ExitPolicy reject *:1\nExitPolicy accept *:x', 'line 2: ExitPolicy:'],
    ['ORPort 1\nRelayBandwidthRate 100 KBits', 'line 2: RelayBandwidthRate: 12800 bytes a second is too little'],
    ['ORPort 192.168.1:443', '"192.168.1" is not an IP address'],
    ['obfs4 192.0.2.1:443 cert=a', 'If this is a bridge, start the line with Bridge.'],
    ['Bridge obfs4 192.0.2.1:443\ncert=c2VjcmV0 iat-mode=0', "line 2: Unknown option 'cert=...'."],
    ['Bridge obfs4\n192.0.2.1:443 cert=a', 'line 2: Unknown option. If this is a bridge'],
    ['[2001:db8::1]:443', 'line 1: Unknown option. If this is a bridge'],
    ['bridge.example:443', 'line 1: Unknown option.'],
    [`${'AB'.repeat(20)} cert=a`, 'line 1: Unknown option. To continue'],
    ['0BAC 39D2', 'line 1: Unknown option.'],
    ['ssH+9rP8dG2NLDN iat-mode=0', 'line 1: Unknown option.'],
    ['Socks5Prxy4 a', "line 1: Unknown option 'Socks5Prxy4'."],
    ['a\0b', 'a NUL byte'],
    ['HTTPProxy 127.0.0.1:1080', 'line 1: HTTPProxy: not supported: Ramson would connect directly'],
    ['HiddenServiceDir /a\nHiddenServicePort 80\nHiddenServicePoWDefensesEnabled 1', 'line 3: HiddenServicePoW'],
  ])('%j is refused', (text, message) => {
    expect(() => configure(text)).toThrow(message);
  });

  test('tor#41292 port 0 in an exit policy is refused', () => {
    expect(() => configure('ExitPolicy accept *:0')).toThrow('line 1: ExitPolicy');
  });

  test('an ignored option gets a notice, but not at its default', () => {
    const log = recordingLog();
    configure('HardwareAccel 1\nUseBridges 0\nNATDPort 0\nDisableOOSCheck 1\nAllowDotExit 1', log);
    expect(log.lines).toEqual([
      '[warn] torrc line 5: AllowDotExit: skipping this obsolete option',
      expect.stringMatching(/^\[notice\] torrc line 1: HardwareAccel: ignored: /),
    ]);
  });
});
