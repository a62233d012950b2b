import { expect, test } from 'vitest';
import { intercept, tlsBed } from '../link/tls-bed.ts';
import { describeWithTor, download, MIB, upload, useNetwork, waitUntil } from '../support/tor.ts';

const OURS = ['guard', 'middle', 'exit'];
/** The random of a ServerHello that asks for another ClientHello: RFC 8446, section 4.1.3. */
const RETRY = Buffer.from('cf21ad74e59a6111be1d8c021e65b891c2a211167abb8c5e079e09e2c8a8339c', 'hex');
const THREADED = { program: 'ramson', isObserved: true, torrc: ['LinkThreads 2'] };

describeWithTor('relays with link threads, between C tor', () => {
  const world = useNetwork({
    authority: 'ramson',
    relays: { guard: THREADED, middle: THREADED, exit: { ...THREADED, isExit: true }, other: { program: 'tor' } },
    clients: { client: { program: 'tor' } },
  });
  const build = (...path) => world.node('client').buildCircuit(path.map(world.node));

  test.each([[OURS], [['guard', 'other', 'exit']]])('a tor client is carried both ways through %j', async (path) => {
    const circuit = await build(...path);
    await Promise.all([
      download(await circuit.dial(world.server), 8 * MIB),
      upload(await circuit.dial(world.server), 8 * MIB),
    ]);
    world.expectNoWarnings();
  });

  test('tor takes our first key share, and its records may be split at every byte', async () => {
    const fromTor = [];
    let queue = Promise.resolve();
    const back = (chunk, to) => {
      fromTor.push(chunk);
      for (const byte of chunk)
        queue = queue.then(() => new Promise((sent) => to.write(Buffer.of(byte), () => setImmediate(sent))));
    };
    const end = tlsBed().dial(await intercept(world.node('other').ports.or, { back }));
    await waitUntil('TLS', () => end.isSecured);
    end.say('\0\0\x07\0\x02\0\x05');
    await waitUntil("tor's VERSIONS", () => end.text.startsWith('\0\0\x07'));
    expect(Buffer.concat(fromTor).includes(RETRY)).toBe(false);
    expect(end.reads.length).toBeGreaterThan(1000);
  });

  test('each says what it chose, and its threads hold the links and report their load', async () => {
    for (const node of OURS.map(world.node)) {
      expect(node.daemon.log).toContainEqual(expect.stringContaining('Links run in 2 link threads: LinkThreads is 2.'));
      const metrics = await node.metrics();
      for (const thread of ['link-1', 'link-2']) {
        expect(metrics.sum('ramson_thread_busy_seconds_total', { thread })).toBeGreaterThan(0);
      }
      expect(await (await node.controller()).getInfo('ramson/load')).toMatch(/ LINKS_BUSY=[\d.]+,[\d.]+$/);
      const inMain = metrics.sum('ramson_thread_links', { thread: 'main' });
      expect(metrics.sum('ramson_thread_links') - inMain).toBeGreaterThan(1);
    }
  });
});
