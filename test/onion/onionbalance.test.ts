import { writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { readFrontends } from '../../src/main/onion/service/ob-config.ts';
import { OperatorError } from '../../src/shared/errors.ts';
import { onionAddress } from '../../src/shared/onion/address.ts';
import { periodIdentity } from '../../src/shared/onion/blinding.ts';
import { epochsOf } from '../../src/shared/onion/epochs.ts';
import { parseOptions } from '../../src/shared/options/parse.ts';
import { configure, scratch } from '../config/helpers.ts';
import { propertyRuns } from '../support/seeded.ts';
import { newFrontend } from './frontend.ts';
import { introducer, onionWorld, VOTE_MS } from './onion-world.ts';

const [frontend, other] = [newFrontend(), newFrontend()];
const instanceIn = (path) => `HiddenServiceDir ${path()}\nHiddenServicePort 80\nHiddenServiceOnionbalanceInstance 1\n`;

async function hostInstance() {
  const path = scratch({ ob_config: frontend.obConfig });
  const w = onionWorld(instanceIn(path));
  const [service] = w.services.all;
  const epochNow = () => {
    const validAfterMs = w.clock.wallMs() - (w.clock.wallMs() % VOTE_MS);
    return epochsOf({ validAfterMs, freshUntilMs: validAfterMs + VOTE_MS }, undefined).fetch;
  };
  /** Whether it answers a client of this frontend whose time period is `step` after ours. */
  async function answers({ identity }, step = 0) {
    w.descriptors.forgetAll();
    await w.settle(service.whenReachable());
    const { make, send, introPoints } = await introducer(w, service);
    const { period } = epochNow();
    const { subcredential } = periodIdentity(identity, { ...period, number: period.number + step });
    const before = w.circuits('service-rend').length;
    send(make({}, { ...introPoints[0], subcredential }));
    await w.clock.advanceAsync(100);
    return w.circuits('service-rend').length > before;
  }
  return { w, path, service, answers, epochNow };
}

describe('an Onionbalance instance', () => {
  test("serves its own address and, once that is posted, the frontend's", async () => {
    const { w, service, epochNow } = await hostInstance();
    await w.settle(service.whenReachable());
    const { introPoints } = await introducer(w, service);
    const text = Buffer.from(frontend.describe(introPoints, epochNow(), w.clock.wallMs()));
    await w.settle(w.post({ address: frontend.address, text }));
    expect([await w.visit(frontend.address), await w.visit(service.address)]).toEqual(['joined', 'joined']);
  });

  test('answers clients that are one time period off, and no others, as periods pass', async () => {
    const { w, service, answers } = await hostInstance();
    await w.clock.advanceAsync(24 * VOTE_MS);
    const answered = [];
    for (const step of [-2, -1, 0, 1, 2]) answered.push(await answers(frontend, step));
    expect(answered).toEqual([false, true, true, true, false]);
    expect(service.counts).toMatchObject({ introductions: 3, rejectedIntroductions: { invalid_introduce2: 2 } });
  });

  test('a reload reads ob_config again, or turns the role off, and keeps the introduction points', async () => {
    const { w, path, answers } = await hostInstance();
    const reload = (torrc) => w.options.set({ ...parseOptions(torrc), TestingTorNetwork: true });
    expect([await answers(frontend), await answers(other)]).toEqual([true, false]);
    writeFileSync(path('ob_config'), other.obConfig);
    reload(instanceIn(path));
    expect([await answers(frontend), await answers(other)]).toEqual([false, true]);
    reload(instanceIn(path).replace('Instance 1', 'Instance 0'));
    expect([await answers(other), w.circuits('service-intro').length]).toEqual([false, 6]);
  });
});

describe('ob_config', () => {
  const line = frontend.obConfig.trim();
  const read = (content) => readFrontends(scratch({ ob_config: content })());

  test.each([
    ['comments, other keywords and any case', `# made by hand\nOther 1\n  ${line.toLowerCase()} # ours\n`],
    ['quotes', `MasterOnionAddress "${frontend.address.toUpperCase()}.onion"`],
    ['a byte-order mark and CRLF', `\ufeff${line}\r\n`],
    ['UTF-16', Buffer.from(`\ufeff${line}\r\n`, 'utf16le')],
  ])('may have %s', (_, content) => expect(read(content)).toEqual([frontend.identity]));

  test('may name several frontends', () => {
    expect(read(frontend.obConfig + other.obConfig)).toEqual([frontend.identity, other.identity]);
  });

  test.each([
    ['no file', undefined, 'there is no such file'],
    ['no address', 'MasterOnionAdress x', 'has no line "MasterOnionAddress'],
    ['no suffix', `\n${line.replace('.onion', '')}`, 'ob_config line 2: MasterOnionAddress: the address must end in'],
    ['a wrong checksum', line.replace(/ ./, (start) => (start === ' a' ? ' b' : ' a')), 'is it mistyped?'],
    ['a key that is none', `MasterOnionAddress ${onionAddress(Buffer.alloc(32))}.onion`, 'not an onion address'],
  ])('with %s, the torrc is refused', (_, content, message) => {
    const path = scratch(content === undefined ? {} : { ob_config: content });
    expect(() => configure(instanceIn(path))).toThrow(message);
  });

  test('a damaged one gives the same frontend or a refusal', () => {
    const path = scratch();
    const property = fc.property(fc.nat(line.length), fc.uint8Array({ maxLength: 4 }), (at, noise) => {
      writeFileSync(
        path('ob_config'),
        Buffer.concat([Buffer.from(line.slice(0, at)), noise, Buffer.from(line.slice(at))]),
      );
      try {
        expect(readFrontends(path())).toEqual([frontend.identity]);
      } catch (error) {
        expect(error).toBeInstanceOf(OperatorError);
      }
    });
    fc.assert(property, propertyRuns());
  });
});
