import { Duplex } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { Bridges } from '../../src/main/client/bridges/bridges.ts';
import { Memory } from '../../src/main/runtime/memory.ts';
import { toHex } from '../../src/shared/bytes/encoding.ts';
import { PeerError } from '../../src/shared/errors.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { DAY_MS, HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { sampleRelay } from '../support/sample-documents.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { fakeRelay, fakeRelays, fakeState, pathWorld, WEB } from './path-world.ts';

const START_MS = new VirtualClock().wallMs();
const [A, B] = await Promise.all([sampleRelay(START_MS), sampleRelay(START_MS)]);
const [TEXT_A, TEXT_B] = [A, B].map((relay) => Buffer.from(relay.descriptor().text));
const LINE_A = `Bridge 192.0.2.1:1 ${toHex(A.rsaId)}`;
const LINE_B = `Bridge 198.51.100.1:2 ${toHex(B.rsaId)}`;

/** `answers` has, by port, the body that a bridge serves. One that has none is down. `asked` are the ports asked. */
function bridgeWorld(lines, answers, { cache = new Map(), ...given } = {}) {
  const bridges = new Variable(undefined);
  const torrc = (text) => `UseBridges 1\n${text}`;
  const world = { ...pathWorld({ torrc: torrc(lines), bridges, ...given }), asked: [], cache };
  const bridgeDescriptors = {
    get: (rsaId) => cache.get(toHex(rsaId)),
    add: (text, { rsaId }) => cache.set(toHex(rsaId), text),
    clear: () => cache.clear(),
  };
  Object.assign(world.directory, { authorities: [], bridgeDescriptors, tryAgain() {} });
  const openDirStream = async ({ orPorts: [{ port }] }) => {
    world.asked.push(port);
    if (!answers[port]) throw new PeerError('it is down');
    const stream = new Duplex({ read() {}, write: (_bytes, _encoding, done) => done() });
    stream.push(`HTTP/1.0 200 OK\r\nContent-Length: ${answers[port].length}\r\n\r\n`);
    stream.push(answers[port]);
    return stream;
  };
  const memory = new Memory(world.clock, world.log);
  const part = new Bridges({ ...world, memory, openDirStream, outbound: { rerouted: new Signal() } });
  onTestFinished(() => {
    part.close();
    expect(world.log.bugCount).toBe(0);
  });
  const entry = () => world.guards.pick('traffic')?.orPorts;
  return { ...world, entry, reload: (text) => world.options.set(parseOptions(torrc(text))) };
}

test("a bridge is a guard once it has given its descriptor, at its line's address, and is asked again after 3 hours", async () => {
  const { clock, entry, guards, asked, directory } = bridgeWorld(LINE_A, { 1: TEXT_A });
  directory.consensus = undefined;
  expect([entry(), guards.lacksBridge]).toEqual([undefined, true]);
  await clock.advanceAsync(3 * HOUR_MS - 1);
  expect([entry(), guards.lacksBridge, asked]).toEqual([[{ host: '192.0.2.1', port: 1 }], false, [1]]);
  await clock.advanceAsync(1);
  expect(asked).toEqual([1, 1]);
});

test.each([
  ["another's descriptor", TEXT_B, "another relay's"],
  ['a forged one', Buffer.from(String(TEXT_A).replace('uptime 5', 'uptime 6')), 'does not match the document'],
  ['too much', Buffer.alloc(20_001, 'x'), 'over 20000 bytes'],
])('a bridge that serves %s is not used, and is named without its address', async (_, body, why) => {
  const { clock, entry, cache, log } = bridgeWorld(LINE_A, { 1: body });
  await clock.advanceAsync(0);
  expect([entry(), cache.size]).toEqual([undefined, 0]);
  expect(log.lines).toEqual([
    expect.stringMatching(`^\\[notice\\] Could not get .* bridge at \\[scrubbed\\]: .*${why}`),
  ]);
});

test('with no bridge up, each is asked at least once a minute, and no relay takes their place', async () => {
  const answers = {};
  const { clock, entry } = bridgeWorld(`${LINE_A}\n${LINE_B}`, answers);
  await clock.advanceAsync(HOUR_MS);
  expect(entry()).toBeUndefined();
  answers[2] = TEXT_B;
  await clock.advanceAsync(MINUTE_MS);
  expect(entry()[0].port).toBe(2);
});

test('a guard that fails gives way to the other bridge, and when both have failed they are tried again', async () => {
  const { clock, guards } = bridgeWorld(`${LINE_A}\n${LINE_B}`, { 1: TEXT_A, 2: TEXT_B });
  await clock.advanceAsync(0);
  const ports = [1, 2, 3].map(() => {
    const bridge = guards.pick('traffic');
    guards.report(bridge, false);
    return bridge.orPorts[0].port;
  });
  expect(String(ports)).toMatch(/^(1,2,1|2,1,2)$/);
});

test('one bridge at two addresses is two guards', async () => {
  const { clock, guards } = bridgeWorld(`${LINE_A}\n${LINE_A.replace(':1', ':2')}`, { 1: TEXT_A, 2: TEXT_A });
  await clock.advanceAsync(0);
  const first = guards.pick('traffic');
  guards.report(first, false);
  expect(guards.pick('traffic').orPorts[0].port).toBe(3 - first.orPorts[0].port);
});

test('a cached descriptor serves for five days, or until ReconfigDropsBridgeDescs drops it', () => {
  const at = (ageMs) => ({ cache: new Map([[toHex(A.rsaId), TEXT_A]]), clock: new VirtualClock(START_MS + ageMs) });
  expect(bridgeWorld(LINE_A, {}, at(5 * DAY_MS)).entry()).toBeUndefined();
  const { entry, reload } = bridgeWorld(LINE_A, {}, at(4 * DAY_MS));
  reload(`${LINE_B}\n${LINE_A}`);
  expect(entry()[0].port).toBe(1);
  reload(`${LINE_A}\nReconfigDropsBridgeDescs 1`);
  expect(entry()).toBeUndefined();
});

test.each([
  'ExcludeNodes 192.0.2.0/24',
  `ExcludeNodes ${toHex(A.rsaId)}`,
  'ReachableAddresses *:2',
  'DisableNetwork 1',
])('with %s a bridge is not asked', async (line) => {
  const { clock, asked } = bridgeWorld(`${LINE_A}\n${line}`, { 1: TEXT_A });
  await clock.advanceAsync(HOUR_MS);
  expect(asked).toEqual([]);
});

test("tor's confirmed bridge stays first, and an entry without an identity gives way to the one with it", async () => {
  const dates = (index) => `sampled_on=2025-12-20T01:02:03 sampled_idx=${index} sampled_by=0.4.9.11 listed=1`;
  const unknown = `in=bridges rsa_id=${'0'.repeat(40)} bridge_addr=192.0.2.1:1 ${dates(0)}`;
  const used = `in=bridges rsa_id=${toHex(B.rsaId)} bridge_addr=198.51.100.1:2 ${dates(1)} confirmed_on=2025-12-21T00:00:00 confirmed_idx=0`;
  const { clock, entry, state } = bridgeWorld(
    `${LINE_A}\n${LINE_B}`,
    { 1: TEXT_A, 2: TEXT_B },
    { state: fakeState({ Guard: [unknown, used] }) },
  );
  await clock.advanceAsync(0);
  expect(entry()[0].port).toBe(2);
  expect(state.getAll('Guard').map((line) => line.split(' ', 3).join(' '))).toEqual([
    `in=bridges rsa_id=${toHex(B.rsaId)} bridge_addr=198.51.100.1:2`,
    `in=bridges rsa_id=${toHex(A.rsaId)} bridge_addr=192.0.2.1:1`,
  ]);
});

test('a lone bridge starts both legs of a conflux set, and is never chosen as their exit', async () => {
  const relays = [...fakeRelays(9), fakeRelay(9, { rsaId: A.rsaId, weight: 1e9 })];
  const { clock, selector } = bridgeWorld(LINE_A, { 1: TEXT_A }, { relays });
  await clock.advanceAsync(0);
  const { hops } = selector.choose({ purpose: 'general', need: WEB });
  const sibling = selector.choose({ purpose: 'general', target: hops[2], siblings: [hops] });
  expect([hops[0].rsaId, sibling.hops[0].rsaId]).toEqual([A.rsaId, A.rsaId]);
});
