import { connect, createServer } from 'node:net';
import { afterEach, expect, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { Authority } from '../../src/main/testnet/authority.ts';
import { listen } from '../../src/main/testnet/sockets.ts';
import { inspectDocuments } from '../../src/shared/inspect/inspect.ts';
import { parsePolicy } from '../../src/shared/policy/rule.ts';
import { DAY_MS, HOUR_MS } from '../../src/shared/util/time.ts';
import { recordingLog } from '../support/recording-log.ts';
import { sampleRelay } from '../support/sample-documents.ts';
import { VirtualClock } from '../support/virtual-clock.ts';

const startMs = new VirtualClock().wallMs();
const [relay, other] = await Promise.all([sampleRelay(startMs), sampleRelay(startMs)]);
const started = [];
afterEach(() => Promise.all(started.splice(0).map((thing) => thing.close())));

async function start(settings) {
  const clock = new VirtualClock();
  const authority = await Authority.start(settings, { clock, log: recordingLog(clock) });
  started.push(authority);
  const ask = (path, body?) => dirRequest(connect(authority.dirPort), { path, body }, new VirtualClock());
  const read = async (path, ...trusted) => inspectDocuments((await ask(path)).body, { trusted });
  const consensus = async (suffix = '') => {
    const [report] = await read(`/tor/status-vote/current/consensus${suffix}`, (await ask('/tor/keys/all')).body);
    expect(report.verdict).toBe('verified');
    return report.fields;
  };
  return { authority, clock, ask, read, consensus, upload: (text) => ask('/tor/', text) };
}

test('lists what is uploaded in both flavours, and serves what they name', async () => {
  const { authority, read, consensus, upload } = await start({ assumeReachable: true, params: { answer: 42 } });
  const early = consensus();
  const extraInfo = relay.extraInfo();
  const exitPolicy = parsePolicy('accept 127.0.0.0/8:*, reject *:*');
  const descriptor = relay.descriptor({ extraInfo, exitPolicy, isTunnelledDirServer: true, isHiddenServiceDir: true });
  expect((await upload(descriptor.text + extraInfo.text)).status).toBe(200);
  await authority.publish();

  const { relays, params } = await early;
  expect(params).toMatchObject({ answer: 42, cc_alg: 2 });
  expect(relays[0].flags).toEqual(['Exit', 'Fast', 'Guard', 'HSDir', 'Running', 'Stable', 'V2Dir', 'Valid']);
  expect(await read(`/tor/server/d/${relays[0].digest}.z`)).toMatchObject([{ verdict: 'verified' }]);
  expect(await read(`/tor/extra/fp/${relays[0].fingerprint}`, descriptor.text)).toMatchObject([
    { verdict: 'verified' },
  ]);
  const [{ digest }] = (await consensus('-microdesc')).relays;
  expect(await read(`/tor/micro/d/${digest}`)).toMatchObject([{ fields: { digest, exitPorts: 'accept 1-65535' } }]);
});

test('lists the first IPv6 ORPort and no other extra one, and leaves out an overlong version', async () => {
  const { authority, ask, upload } = await start({ assumeReachable: true });
  const orPorts = ['127.0.0.1', '127.0.0.2', '::1', 'fc00::1'].map((host) => ({ host, port: 1 }));
  await upload(relay.descriptor({ orPorts, platform: `Tor 0.4.9.11-${'x'.repeat(114)} on Linux` }).text);
  await upload(other.descriptor({ platform: 'Tor 0.4.9.11 on Linux' }).text);
  await authority.publish();
  const { body } = await ask('/tor/status-vote/current/consensus');
  expect(`${body}`.match(/^[av] .*/gm).sort()).toEqual(['a [::1]:1', 'v Tor 0.4.9.11']);
});

test('refuses an upload with the reason', async () => {
  const { authority, upload } = await start({});
  await upload(relay.descriptor().text);
  const refusals = [
    [relay.descriptor().text.replace('uptime 5', 'uptime 6'), 'does not match'],
    [relay.descriptor().text + other.extraInfo().text, 'another relay'],
    [relay.descriptor({}, { rsaIdentity: other.keys.rsaIdentity }).text, 'first seen with another'],
    [relay.descriptor({ publishedMs: startMs - HOUR_MS }).text, 'newer descriptor'],
    [other.descriptor({ publishedMs: startMs + DAY_MS }).text, 'too far ahead'],
    [other.descriptor({ publishedMs: startMs - 2 * DAY_MS }).text, 'too old'],
    [other.descriptor({}, { tapKey: undefined }).text, 'no onion-key'],
    [other.descriptor({ protocols: '' }).text, 'no protocols'],
    [other.descriptor({ orPorts: [{ host: '192.0.2.1', port: 1 }] }).text, 'only loopback and private'],
  ];
  for (const [text, reason] of refusals) {
    expect(await upload(text)).toMatchObject({ status: 400, reason: expect.stringContaining(reason) });
  }
  expect(authority.relays.map(({ rsaId }) => rsaId)).toEqual([relay.rsaId]);
});

test('drops a relay that has stopped at the next round, and renews the shared random value every 24', async () => {
  const { authority, clock, consensus, upload } = await start({ intervalSeconds: 10 });
  const orPort = createServer((socket) => socket.destroy());
  await upload(relay.descriptor({ orPorts: [await listen(orPort, '127.0.0.1')] }).text);
  await authority.publish();
  const first = await consensus();
  expect(first.relays).toHaveLength(1);

  await new Promise((resolve) => orPort.close(resolve));
  await clock.advance(10_000);
  await expect.poll(async () => (await consensus()).relays, { timeout: 20_000 }).toEqual([]);
  await clock.advance(240_000);
  await expect.poll(async () => (await consensus()).sharedRandom, { timeout: 20_000 }).not.toBe(first.sharedRandom);
});

test('refuses settings that tor could not follow', async () => {
  await expect(start({ intervalSeconds: 12 })).rejects.toThrow('multiple of 5');
  await expect(start({ params: { 'a b': 1 } })).rejects.toThrow('not a consensus parameter');
});
