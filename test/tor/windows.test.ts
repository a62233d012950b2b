import { expect, test } from 'vitest';
import { describeWithTor, download, MIB, upload, useNetwork } from '../support/tor.ts';

describeWithTor('without congestion control, which leaves tor1 and fixed windows', () => {
  const world = useNetwork({
    authority: 'ramson',
    consensusParams: ['cc_alg=0', 'sendme_accept_min_version=1'],
    relays: {
      guard: { program: 'ramson' },
      middle: { program: 'tor' },
      exit: { program: 'ramson', isExit: true, isObserved: true },
    },
    clients: { client: { program: 'tor' } },
  });

  test('16 MiB go up and down through our exit, with authenticated SENDMEs both ways', async () => {
    const controller = await world.node('client').controller();
    await controller.subscribe('CIRC_BW');
    const circuit = await world.node('client').buildCircuit(['guard', 'middle', 'exit'].map(world.node));
    await Promise.all([upload, download].map(async (move) => move(await circuit.dial(world.server), 16 * MIB)));
    expect(await controller.waitForEvent(new RegExp(`^CIRC_BW ID=${circuit.id} `))).not.toContain('CWND=');
    const metrics = await world.node('exit').metrics();
    expect(metrics.sum('ramson_hops_total', { cipher: 'tor1' })).toBeGreaterThan(0);
    expect(metrics.sum('ramson_hops_total', { cipher: 'cgo' })).toBe(0);
    world.expectNoWarnings();
  });
});
