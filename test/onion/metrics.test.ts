import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { NoPath } from '../../src/main/client/circuits/builder.ts';
import { Metrics } from '../../src/main/lab/metrics.ts';
import { formatMetrics } from '../../src/main/operator/metrics/exposition.ts';
import { onionMetrics } from '../../src/main/operator/metrics/onion-metrics.ts';
import { introducer, onionWorld } from './onion-world.ts';

const read = (w) => new Metrics(formatMetrics(onionMetrics(w.services.all)));

test('each rejection and failure is counted under its reason', async () => {
  const w = onionWorld();
  const { make, send } = await introducer(w, await w.host());
  const cookie = randomBytes(20);
  const first = make({ cookie });
  const forged = make().fill(0, first.length - 4);
  w.faults.build = () => true;
  for (const body of [first, first, forged, make({ cookie })]) {
    send(body);
    await w.clock.advanceAsync(100);
  }
  w.faults.build = () => {
    throw new NoPath('the test says so');
  };
  send(make());
  await w.clock.advanceAsync(100);
  const metrics = read(w);
  const by = (name, ...reasons) => reasons.map((reason) => metrics.sum(name, { reason }));
  expect(by('tor_hs_intro_rejected_intro_req_count', 'invalid_introduce2', 'replay', 'bad_auth_key')).toEqual([
    2, 1, 0,
  ]);
  expect(by('tor_hs_rdv_error_count', 'rp_conn_failure', 'invalid_path', 'retry')).toEqual([2, 1, 1]);
  expect(
    ['intro_num_total', 'rdv_num_total', 'rdv_established_count'].map((name) => metrics.sum(`tor_hs_${name}`)),
  ).toEqual([2, 2, 0]);
});

test('gauges fall as circuits close, a port shows once, and a service that has gone is not shown', async () => {
  const w = onionWorld();
  const route = { virtualPort: 80, target() {} };
  const { address } = await w.host({ ports: [route, route] });
  await w.visit(address);
  const open = () =>
    ['intro', 'rdv'].map((kind) => read(w).sum(`tor_hs_${kind}_established_count`, { onion: address }));
  expect(open()).toEqual([6, 1]);
  for (const circuit of [w.open('service-intro')[0], ...w.open('service-rend')]) circuit.close();
  expect(open()).toEqual([5, 0]);
  expect(read(w).text.match(/^tor_hs_app_read_bytes_total/gm)).toHaveLength(1);
  w.services.remove(address);
  expect(read(w).text).toBe('');
});
