import { beforeAll, expect, test } from 'vitest';
import { parseOnionAddress } from '../../src/shared/onion/address.ts';
import { periodIdentity } from '../../src/shared/onion/blinding.ts';
import { openOnionDescriptor } from '../../src/shared/onion/descriptor/descriptor.ts';
import { verifyOuterLayer } from '../../src/shared/onion/descriptor/outer.ts';
import { epochsOf } from '../../src/shared/onion/epochs.ts';
import { parseTime } from '../../src/shared/util/time.ts';
import { newFrontend } from '../onion/frontend.ts';
import { download, startEcho, upload } from '../support/tor.ts';
import { pathIn, publish, SINGLE_HOP, serviceLines, votingIntervalSeconds, writeInto } from './onion-support.ts';

const PROGRAMS = ['tor', 'ramson'];
const OTHER = { tor: 'ramson', ramson: 'tor' };
const onBoth = (action) => Promise.all(PROGRAMS.map(action));

/** Each program hosts one, on a network that has a client of each program under that program's name. */
export function singleOnionSuite(w, sharedRandom) {
  const hosts = {};
  const visit = (program, target = hosts[program].target) => w.node(OTHER[program]).dial(target);
  const answer = (program, command) => hosts[program].controller.command(command).catch(({ message }) => message);
  const post = (program, words, text) => answer(program, `+HSPOST ${words}\r\n${text.replaceAll('\n', '\r\n')}.`);

  beforeAll(() =>
    onBoth(async (program) => {
      const node = await w.network.addClient(`single${program}`, { program, torrc: SINGLE_HOP, isObserved: true });
      const controller = await node.controller();
      await controller.subscribe('CIRC', 'HS_DESC');
      const frontend = newFrontend();
      writeInto(pathIn(node, 'site'), 'ob_config', frontend.obConfig);
      const lines = serviceLines(node, 'site', w.server.port, 'HiddenServiceOnionbalanceInstance 1');
      const { site: target } = await publish(node, lines, 'site');
      hosts[program] = { node, controller, frontend, target, address: target.host.slice(0, 56) };
    }),
  );

  async function readDescriptor(program) {
    const { node, controller, address } = hosts[program];
    const validAfterMs = parseTime(/^valid-after (.*)$/m.exec(node.readFile('cached-microdesc-consensus'))[1]);
    const times = { validAfterMs, freshUntilMs: validAfterMs + votingIntervalSeconds * 1000 };
    const { fetch, store } = epochsOf({ ...times, ...sharedRandom }, undefined);
    const text = Buffer.from(`${(await controller.getInfo(`hs/service/desc/id/${address}`)).trim()}\n`);
    const identity = store
      .map(({ period }) => periodIdentity(parseOnionAddress(address), period))
      .find(({ blindedKey }) => blindedKey.equals(verifyOuterLayer(text).blindedKey));
    return { epoch: fetch, ...openOnionDescriptor({ ...identity, text, nowMs: Date.now() }).content };
  }

  test("each serves the other's client over one hop, and publishes over a full path", () =>
    onBoth(async (program) => {
      await download(await visit(program), 100_000);
      await upload(await visit(program), 50_000);
      await hosts[program].controller.waitForEvent(/^CIRC \d+ BUILT .*PURPOSE=HS_SERVICE_REND/);
      const shapes = (purpose) =>
        hosts[program].controller.events
          .filter((event) => /^CIRC \d+ BUILT /.test(event) && event.includes(`PURPOSE=HS_SERVICE_${purpose}`))
          .map((event) => ({ hops: event.split(' ')[3].split(',').length, isFlagged: /ONEHOP_TUNNEL/.test(event) }));
      for (const purpose of ['INTRO', 'REND']) expect(shapes(purpose)).toContainEqual({ hops: 1, isFlagged: true });
      expect(new Set(shapes('HSDIR').map(({ hops }) => hops >= 3))).toEqual(new Set([true]));
    }));

  test('their MetricsPorts have the same series, types and counts', async () => {
    const [tors, ours] = await onBoth(async (program) => {
      const { node, address } = hosts[program];
      const stream = await visit(program);
      await startEcho(stream)(7000);
      const metrics = await node.metrics().finally(() => stream.destroy());
      const lines = metrics.text.replaceAll(address, 'ADDRESS').split('\n');
      const sum = (name) => metrics.sum(`tor_hs_${name}`, { onion: address });
      // On a busy host a circuit may be tried twice, so these are held against each other.
      expect(sum('intro_circ_build_time_count')).toBeGreaterThanOrEqual(sum('intro_established_count'));
      expect(sum('rdv_num_total')).toBe(sum('intro_num_total'));
      expect(sum('rend_circ_build_time_count')).toBeGreaterThanOrEqual(sum('rdv_established_count'));
      expect([sum('intro_established_count') >= 3, sum('rdv_established_count') >= 1]).toEqual([true, true]);
      return {
        types: lines.filter((line) => line.startsWith('# TYPE tor_hs_')).sort(),
        series: lines.flatMap((line) => /^tor_hs_\S+/.exec(line) ?? []).sort(),
        bytes: [sum('app_read_bytes_total'), sum('app_write_bytes_total')],
      };
    });
    expect(ours).toEqual(tors);
    expect(ours.bytes.map((bytes) => Math.round(bytes / 1000))).toEqual([107, 57]);
  });

  test("each posts a frontend's descriptor, and serves the other's client at the frontend's address", () =>
    onBoth(async (program) => {
      const { controller, frontend, node } = hosts[program];
      const { epoch, introPoints, isSingleOnion } = await readDescriptor(program);
      expect(isSingleOnion).toBe(true);
      const text = frontend.describe(introPoints, epoch, Date.now());
      expect(await post(program, `HSADDRESS=${frontend.address}`, text)).toEqual(['OK']);
      const stored = () =>
        controller.events.filter((event) => event.startsWith(`HS_DESC UPLOADED ${frontend.address}`));
      await node.daemon.waitUntil('most directories to store it', () => stored().length >= 3);
      await download(await visit(program, { host: `${frontend.address}.onion`, port: 80 }), 1000);
    }));

  test('HSPOST gets the same status, and goes to the directories that it names', async () => {
    const { epoch, introPoints } = await readDescriptor('ramson');
    const [tors, ours] = await onBoth(async (program) => {
      const { controller, node } = hosts[program];
      const { address, describe } = newFrontend();
      const text = describe(introPoints, epoch, Date.now());
      const named = ['r1', 'r2'].map((name) => w.node(name).fingerprint);
      const statuses = [];
      for (const [words, body] of [
        [`SERVER=${named[0]} server=$${named[1]} HSADDRESS=${address}`, text],
        [`HSADDRESS=${newFrontend().address}`, newFrontend().describe(introPoints, epoch, Date.now())],
        [`HSADDRESS=${address}.onion`, text],
        [`SERVER=${'A'.repeat(40)} HSADDRESS=${address}`, text],
        [`HSADDRESS=${address}`, text.replace(/lifetime \d+/, 'lifetime 179')],
        [`HSADDRESS=${address}`, describe(introPoints, epoch, Date.now() - 100 * 3_600_000)],
      ]) {
        statuses.push(/OK|\b5\d\d\b/.exec(await post(program, words, body))[0]);
      }
      const ended = () =>
        controller.events.filter((event) => /^HS_DESC (UPLOADED|FAILED) /.test(event) && event.includes(address));
      // tor may never report an upload whose circuit fails.
      await node.daemon.waitUntil('the uploads to end', () => ended().length >= (program === 'tor' ? 1 : 2));
      expect(named).toEqual(expect.arrayContaining(ended().map((event) => /\$(\w{40})/.exec(event)[1])));
      return statuses;
    });
    expect(ours).toEqual(tors);
    expect(ours).toEqual(['OK', 'OK', '512', '552', '554', '554']);
  });

  test('ADD_ONION must say NonAnonymous, and no client port can be opened', async () => {
    const [tors, ours] = await onBoth(async (program) => [
      await answer(program, 'ADD_ONION NEW:BEST Port=80'),
      (await answer(program, 'ADD_ONION NEW:BEST Port=80 Flags=NonAnonymous,DiscardPK'))[0].replace(/=.*/, ''),
      (await answer(program, 'SETCONF SocksPort=auto')).slice(0, 12),
      await answer(program, 'GETCONF UseEntryGuards'),
    ]);
    expect(ours).toEqual(tors);
    expect(ours.slice(0, 2)).toEqual(['ADD_ONION: 512 Tor is in non-anonymous hidden service mode', 'ServiceID']);
  });
}
