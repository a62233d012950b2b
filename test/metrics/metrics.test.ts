import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, test } from 'vitest';
import { LabNode } from '../../src/main/lab/lab-node.ts';
import { Metrics } from '../../src/main/lab/metrics.ts';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { by, formatMetrics, gauge } from '../../src/main/operator/metrics/exposition.ts';
import { ProcessMetrics } from '../../src/main/operator/metrics/process-metrics.ts';
import { describeWithTools } from '../support/tools.ts';
import { useLab, waitUntil } from '../support/tor.ts';

const packaged = (name) => fileURLToPath(new URL(`../../packaging/monitoring/${name}`, import.meta.url));
const panels = JSON.parse(readFileSync(packaged('grafana-dashboard.json'), 'utf8')).panels;
const queries = panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
const promtool = (args, input) => spawnSync('promtool', args, { input, encoding: 'utf8' });

test("a label's value stays text, and a figure that is unknown is left out", () => {
  const metrics = [gauge('a', 'A', by('flag', { 'x"\\\n': true })), gauge('b', 'B', undefined), gauge('c', 'C', 1 / 0)];
  expect(formatMetrics(metrics)).toBe(
    '# HELP a A\n# TYPE a gauge\na{flag="x\\"\\\\\\n"} 1\n# HELP c C\n# TYPE c gauge\nc +Inf\n',
  );
});

test('a stall of the event loop lands in its bucket', async () => {
  const clock = { nowMs: 0, monotonicMs: () => clock.nowMs, every: (_, action) => Object.assign(clock, { action }) };
  const ofProcess = new ProcessMetrics(clock);
  for (const gapMs of [20, 21, 320]) {
    clock.nowMs += gapMs;
    clock.action();
  }
  const metrics = new Metrics(formatMetrics(await ofProcess.collect()));
  const upTo = (le) => metrics.sum('ramson_event_loop_delay_seconds_bucket', { le });
  expect(['0.002', '0.25', '0.5', '+Inf'].map(upTo)).toEqual([2, 2, 3, 3]);
  expect(metrics.sum('ramson_event_loop_delay_max_seconds')).toBe(0.3);
});

describe('the MetricsPort of a relay', () => {
  const world = useLab();
  let relay = null;

  beforeAll(async () => {
    const absentAuthority = `127.0.0.1:${await world.lab.freePort()} ${'A'.repeat(40)}`;
    relay = await LabNode.add(world.lab, 'relay', { program: 'ramson', isObserved: true }, (ports) => [
      'TestingTorNetwork 1',
      `DirAuthority absent orport=${ports.dir} v3ident=${'A'.repeat(40)} ${absentAuthority}`,
      `ORPort 127.0.0.1:${ports.or}`,
      'Address 127.0.0.1',
      'SocksPort 0',
      'ExitRelay 0',
      'MaxMemInQueues 300 MB',
      'DisableDebuggerAttachment 0',
    ]);
    relay.daemon.start();
    await relay.controller();
  }, 60_000);

  async function ask(request, port = relay.ports.metrics) {
    const socket = await connectLocally(port);
    socket.write(request);
    return (await socket.toArray().catch(() => [])).join('');
  }

  test.each([
    ['GET /metrics?x=1 HTTP/1.1\r\nHost: x\r\n\r\n', '200 OK'],
    ['GET / HTTP/1.0\r\n\r\n', '404 Not Found'],
    ['POST /metrics HTTP/1.0\r\n\r\n', '405 Method Not Allowed'],
    ['hello\n\n', '400 Bad Request'],
  ])('answers %j with %s', async (request, status) => {
    expect((await ask(request)).split('\r\n')[0]).toBe(`HTTP/1.0 ${status}`);
  });

  test('does not wait for the end of an endless request', async () => {
    expect(await ask(`GET /metrics HTTP/1.0\r\n${'x'.repeat(9000)}`)).toMatch(/^HTTP\/1.0 400 /);
  });

  test('idle connections give way to a new one', async () => {
    const idle = [];
    while (idle.length < 32) idle.push((await connectLocally(relay.ports.metrics)).resume());
    expect((await relay.metrics()).sum('ramson_info')).toBe(1);
    await waitUntil('the oldest to be closed', () => idle[0].readableEnded || idle[0].destroyed);
    for (const socket of idle) socket.destroy();
  });

  test('answers only whom its policy accepts, and by default nobody', async () => {
    const controller = await relay.controller();
    for (const policy of ['', '="accept 192.0.2.1"', '="reject 127.0.0.1,accept *"']) {
      await controller.command(`SETCONF MetricsPortPolicy${policy}`);
      expect(await ask('GET /metrics HTTP/1.0\r\n\r\n')).toBe('');
    }
    await controller.command('SETCONF MetricsPortPolicy="accept 127.0.0.0/8"');
    expect((await relay.metrics()).sum('tor_relay_connections_total', { type: 'Metrics', state: 'rejected' })).toBe(3);
  });

  test('states its capacity alike at start-up, in metrics and to a controller, and follows a change', async () => {
    const controller = await relay.controller();
    const info = async (key) => Number(await controller.getInfo(key));
    const [links, circuits] = [await info('limits/max-links'), await info('limits/max-circuits')];
    const stated = `hold ${links.toLocaleString('en')} links and ${circuits.toLocaleString('en')} circuits at once`;
    await relay.daemon.waitForLog(new RegExp(stated));
    await controller.command('SETCONF MaxMemInConnections="8 MB"');
    const metrics = await relay.metrics();
    expect([metrics.sum('ramson_connection_memory_limit_bytes'), await info('limits/max-mem-in-connections')]).toEqual([
      8 << 20,
      8 << 20,
    ]);
    expect(metrics.sum('ramson_capacity_links')).toBe(await info('limits/max-links'));
    expect(metrics.sum('ramson_capacity_circuits')).toBeLessThan(circuits);
    await controller.command('RESETCONF MaxMemInConnections');
  });

  test('a relay that runs out of capacity counts it, and says so in its descriptor', async () => {
    const controller = await relay.controller();
    const isOverloaded = async () => /^overload-general 1 /m.test(await controller.getInfo('status/fresh-relay-descs'));
    expect(await isOverloaded()).toBe(false);
    await controller.command('SETCONF MaxMemInConnections="4 MB"');
    const flood = [];
    while (flood.length < 200) flood.push((await connectLocally(relay.ports.or)).on('error', () => {}));
    await waitUntil('an eviction', async () => (await relay.metrics()).sum('ramson_evictions_total') > 0);
    await controller.command('SETCONF ContactInfo=changed');
    await waitUntil('the report of overload', isOverloaded);
    for (const socket of flood) socket.destroy();
    await controller.command('RESETCONF MaxMemInConnections');
    await waitUntil('the links to close', async () => (await controller.getInfo('usage/links')) === '0');
  });

  test.runIf(process.platform === 'linux')('reports what the system says of the process', async () => {
    const metrics = await relay.metrics();
    const proc = `/proc/${relay.daemon.pid}`;
    const residentKib = Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`${proc}/status`, 'utf8'))[1]);
    expect(metrics.sum('process_resident_memory_bytes') / 1024 / residentKib).toBeCloseTo(1, 0);
    expect(metrics.sum('process_open_fds') / readdirSync(`${proc}/fd`).length).toBeCloseTo(1, 0);
    expect(metrics.sum('ramson_memory_limit_bytes')).toBe(300 * 2 ** 20);
  });

  test('has every metric that the dashboard, the alerts and the manual name', async () => {
    await (await relay.controller()).command('SETCONF OfflineMasterKey=1');
    const manual = readFileSync(new URL('../../docs/monitoring.md', import.meta.url), 'utf8');
    const text = [...queries, readFileSync(packaged('alerts.yml'), 'utf8'), manual].join('\n');
    const served = (await relay.metrics()).text;
    // An onion service's own are compared with tor's, in test/tor/onion-services.
    const missing = [...new Set(text.match(/\b(ramson|tor|process)_\w+_?\b(?![*"])/g))].filter(
      (name) => !name.startsWith('tor_hs_') && !new RegExp(`^(# TYPE )?${name}[ {]`, 'm').test(served),
    );
    // These come with a consensus, which the test with real tor has.
    expect(missing.sort()).toEqual(['ramson_consensus_expiry_timestamp_seconds', 'ramson_flag']);
  });

  describeWithTools(['promtool'], 'promtool', () => {
    test("objects only to tor's own names", async () => {
      const { stderr } = promtool(['check', 'metrics'], (await relay.metrics()).text);
      expect([...new Set(stderr.match(/^\S+/gm))]).toEqual([
        'tor_bug_reached_count',
        'tor_relay_circuits_total',
        'tor_relay_load_socket_total',
        'tor_relay_traffic_bytes',
      ]);
    });

    test("accepts the alert rules and the dashboard's queries", () => {
      const rules = queries.map((query, at) => ({
        record: `q${at}`,
        expr: query.replaceAll('$__rate_interval', '5m'),
      }));
      const path = join(world.lab.folder, 'queries.yml');
      writeFileSync(path, JSON.stringify({ groups: [{ name: 'dashboard', rules }] }));
      expect(promtool(['check', 'rules', packaged('alerts.yml'), path])).toMatchObject({ status: 0, stderr: '' });
    });
  });
});
