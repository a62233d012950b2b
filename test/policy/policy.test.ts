import { describe, expect, test } from 'vitest';
import { defaultOptions } from '../../src/shared/options/options.ts';
import { buildExitPolicy } from '../../src/shared/policy/exit-policy.ts';
import { Policy } from '../../src/shared/policy/policy.ts';
import { formatSummary, parseSummary, summarize, summaryAllows } from '../../src/shared/policy/port-summary.ts';
import { RouterSet } from '../../src/shared/policy/router-set.ts';
import { formatRule, parsePolicy } from '../../src/shared/policy/rule.ts';

const policy = (text) => new Policy(parsePolicy(text));
const exit = (options, own?) => buildExitPolicy({ ...defaultOptions(), ...options }, own);

describe('rules', () => {
  test.each([
    ['accept *:80', 'accept *:80,accept6 *:80'],
    ['reject *4', 'reject *:*'],
    ['accept6 *:1-65535', 'accept6 *:*'],
    [
      ' accept 10.0.0.0/255.255.0.0:20-23 ,, reject [2001:DB8::]/32',
      'accept 10.0.0.0/16:20-23,reject6 [2001:db8::]/32:*',
    ],
    ['reject 192.0.2.1/32:1', 'reject 192.0.2.1:1'],
  ])('%s', (text, formatted) => expect(parsePolicy(text).map(formatRule).join()).toBe(formatted));

  test.each([
    ['allow *:80', 'not a policy rule'],
    ['accept *:80 reject *:*', 'not a policy rule'],
    ['accept *:90-80', 'bad port'],
    ['accept *:65536', 'bad port'],
    ['accept 2001:db8::1:80', 'brackets'],
    ['accept example.com:80', 'not an IP address'],
    ['accept */8:80', 'not an IP address'],
    ['accept 10.0.0.0/33', 'bad mask'],
    ['accept 10.0.0.0/255.0.255.0', 'bad mask'],
    ['accept private', 'needs a port'],
  ])('%s is refused', (text, message) => expect(() => parsePolicy(text)).toThrow(message));

  test('tor#41292 port 0 is refused in a rule and in a summary, and is never allowed', () => {
    for (const ports of ['0', '0-80']) {
      expect(() => parsePolicy(`accept *:${ports}`)).toThrow('bad port');
      expect(parseSummary(`accept ${ports}`)).toBeUndefined();
    }
    expect(policy('accept *:*').allows('192.0.2.1', 0)).toBe(false);
    expect(summaryAllows(parseSummary('reject 25'), 0)).toBe(false);
  });

  test('accept6 with an IPv4 address is reported and left out', () => {
    const ignored = [];
    const rules = parsePolicy('accept6 192.0.2.1:80, reject6 private:*, reject *4:25', (text) => ignored.push(text));
    expect(rules.map(formatRule)).toEqual(['reject *:25']);
    expect(ignored).toHaveLength(2);
  });
});

describe('matching', () => {
  test('the first match decides, to the bit', () => {
    const rules = policy('reject 192.0.2.128/25:80, accept [2001:db8:0:8000::]/49:*, accept *4:80-81');
    expect(rules.decide('192.0.2.128', 80)).toBe('reject');
    expect(rules.decide('::ffff:192.0.2.255', 80)).toBe('reject');
    expect(rules.decide('192.0.2.127', 80)).toBe('accept');
    expect(rules.decide('192.0.2.128', 82)).toBeUndefined();
    expect(rules.decide('2001:db8:0:ffff::1', 9)).toBe('accept');
    expect(rules.decide('2001:db8:0:7fff::1', 9)).toBeUndefined();
  });

  test('a port can be judged before the address is known', () => {
    const rules = policy('reject 10.0.0.0/8:*, accept 192.0.2.1:22, reject *:1-79, accept *6:*, reject *:*');
    expect([22, 25, 80].map((port) => rules.mayAllowPort(port))).toEqual([true, false, true]);
    expect(rules.mayAllowPort(80, 4)).toBe(false);
  });

  test.each([
    ['accept *:80, accept *:443, reject *:*', true],
    ['accept *:80, reject *:*', false],
    ['accept 18.0.0.0/8:*, reject *:*', true],
    ['reject 18.0.0.1:443, accept 18.0.0.0/8:*, reject *:*', false],
    ['accept 18.0.0.0/9:*, reject *:*', false],
    ['accept 127.0.0.0/8:*, reject *:*', false],
  ])('the Exit flag for %s', (text, earned) => expect(policy(text).earnsExitFlag()).toBe(earned));
});

describe("a relay's exit policy", () => {
  test('is closed unless an option asks for an exit', () => {
    expect(exit({}).rejectsEverything()).toBe(true);
    expect(exit({ ExitRelay: false, ExitPolicy: parsePolicy('accept *:*') }).rejectsEverything()).toBe(true);
    expect(exit({ ExitRelay: true, BridgeRelay: true }).rejectsEverything()).toBe(true);
    expect(exit({ ReducedExitPolicy: true }).rejectsEverything()).toBe(false);
  });

  test('refuses private and own addresses, and IPv6 unless it is enabled', () => {
    const own = { published: ['192.0.2.1', '2001:db8::1'], local: ['192.0.2.2'] };
    const allowed = (options) =>
      ['10.1.2.3', '192.0.2.1', '192.0.2.2', '2001:db8::1', '2001:db8::2', '::1'].filter((ip) =>
        exit({ ExitRelay: true, ...options }, own).allows(ip, 80),
      );
    expect(allowed({})).toEqual(['192.0.2.2']);
    expect(allowed({ IPv6Exit: true, ExitPolicyRejectLocalInterfaces: true })).toEqual(['2001:db8::2']);
    expect(allowed({ ExitPolicyRejectPrivate: false })).toEqual(['10.1.2.3', '192.0.2.1', '192.0.2.2']);
  });
});

describe('summaries', () => {
  test.each([
    ['reject private:*, reject *:25, accept *:*', 4, 'reject 25'],
    ['accept *:80, accept *:81, accept 192.0.2.1:22, reject *:*', 4, 'accept 80-81'],
    ['reject 2.0.0.0/7:*, accept *:*', 4, 'accept 1-65535'],
    ['reject 2.0.0.0/7:*, reject 9.9.9.9:80, accept *:*', 4, 'reject 80'],
    ['reject [2001::]/16:*, reject [2002::1]:*, accept *:*', 6, 'accept 1-65535'],
    ['reject [2000::]/15:*, accept *:*', 6, 'reject 1-65535'],
  ])('%s', (text, family, summary) => expect(formatSummary(summarize(parsePolicy(text), family))).toBe(summary));

  test('one that is too long loses accepted ports', () => {
    const odd = Array.from({ length: 400 }, (_, index) => `accept *:${1001 + 2 * index}`);
    const text = formatSummary(summarize(parsePolicy(odd.join()), 4));
    expect(text).toMatch(/^accept 1001,.*,1395$/);
  });
});

describe('router sets', () => {
  const relay = { rsaId: Buffer.alloc(20, 0xab), nickname: 'Moria', orPorts: [{ host: '192.0.2.7', port: 443 }] };

  test.each([
    [`$${'ab'.repeat(20)}~other`, true],
    ['AC'.repeat(20), false],
    ['x, mORIA', true],
    ['192.0.2.0/24', true],
    ['192.0.2.0/24:80', false],
    ['*', true],
    ['{DE}', true],
    ['{us},{??}', false],
    ['', false],
  ])('%s', (list, has) => expect(new RouterSet(list).has(relay, () => 'de')).toBe(has));

  test('a relay of no known country is in {??}', () => expect(new RouterSet('{??}').has(relay)).toBe(true));

  test('a malformed entry is named', () => expect(() => new RouterSet('a, b c')).toThrow('"b c"'));
});
