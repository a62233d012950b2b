import { expect } from 'vitest';
import { watchCellStats } from '../../src/main/operator/control/events/cell-stats.ts';
import { clientEvents } from '../../src/main/operator/control/events/client-events.ts';
import { Subscriptions } from '../../src/main/operator/control/events/subscriptions.ts';
import { RelayCommand } from '../../src/shared/cells/constants.ts';
import { Signal, Variable } from '../../src/shared/util/signal.ts';
import { clientTest } from '../client/client-world.ts';

const ON_DEMAND = 'SocksPort 0\n__DisablePredictedCircuits 1\nConfluxEnabled 0';

/** A controller. `tick` ends a second, and gives the events since the last. */
function listen({ log }, sourcesFor) {
  const ticker = { ticked: new Signal() };
  const subscriptions = new Subscriptions(sourcesFor(ticker), log);
  const events = [];
  const caller = { closed: new Signal(), sendEvent: (bytes) => events.push(String(bytes).trim()) };
  const tick = () => {
    ticker.ticked.emit();
    return events.splice(0);
  };
  return { set: (rest) => subscriptions.set({ rest }, caller), tick };
}

const lanesOf = ({ channels }) => [...channels.all].flatMap(({ lanes }) => [...lanes.values()]);

clientTest('CELL_STATS touches no lane unless it is both allowed and asked for', ON_DEMAND, async (world) => {
  const { stream, path } = await world.open();
  const core = world.relays.find(({ target }) => target.rsaId.equals(path[1].rsaId));
  const options = new Variable({ TestingEnableCellStatsEvent: false });
  const { set, tick } = listen(core, (ticker) => ({
    CELL_STATS: (watch) => watchCellStats({ ...core, options, ticker, connections: { idOf: () => 1 } }, watch),
  }));
  const send = async () => {
    stream.write('a');
    await world.run(100);
    const isTouched = core.channels.laneOpened.hasListeners || lanesOf(core).some((one) => Object.hasOwn(one, 'shift'));
    return [isTouched, tick().map((event) => event.replace(/(Queue=|Time=\w+:)\d+/g, '$1N'))];
  };
  const inbound = 'InboundQueue=N InboundConn=1';
  const outbound = 'OutboundQueue=N OutboundConn=1 OutboundRemoved=relay_early:1 OutboundTime=relay_early:N';
  set('CELL_STATS');
  expect(await send()).toEqual([false, []]);
  options.set({ TestingEnableCellStatsEvent: true });
  expect(await send()).toEqual([true, [`650 CELL_STATS ${inbound} ${outbound}`]]);
  expect(tick()).toEqual([]);
  set('');
  expect(await send()).toEqual([false, []]);
});

clientTest(
  'in CIRC_BW a cell that fits no stream is read, and neither delivered nor overhead',
  ON_DEMAND,
  async (world) => {
    const { path } = await world.open();
    const { circuits } = world.relays.find(({ target }) => target.rsaId.equals(path[2].rsaId));
    const { set, tick } = listen(world.core, (ticker) => clientEvents({ ...world, ticker }));
    set('CIRC_BW');
    const { hop } = [...circuits.all].find((circuit) => circuit.hop.hasStreams);
    const [{ stream }] = world.streams.streams.values();
    hop.send(RelayCommand.DATA, stream.id, Buffer.alloc(8));
    hop.send(RelayCommand.DATA, stream.id === 1 ? 2 : 1, Buffer.alloc(8));
    await world.run(100);
    expect(tick()).toEqual([expect.stringMatching(/ READ=1018 .* DELIVERED_READ=8 OVERHEAD_READ=490 /)]);
  },
);
