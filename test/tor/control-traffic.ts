import { expect, test } from 'vitest';
import { download, MIB, waitUntil } from '../support/tor.ts';

const sum = (values) => values.reduce((total, value) => total + (value ?? 0), 0);
const fieldsOf = (event) => Object.fromEntries([...event.matchAll(/(\w+)=(\S+)/g)].map((match) => match.slice(1)));
const relayCells = (list = '') => sum([...list.matchAll(/relay(?:_early)?:(\d+)/g)].map(([, count]) => Number(count)));
const keysOf = (events) => [...new Set(events.flatMap(Object.keys))].sort();
const LEAST_CELLS = MIB / 498;

/** For the network of control.test.ts. `stem` runs a scenario. */
export function testTrafficEvents(world, stem) {
  test('both programs report the same traffic in CONN_BW, CELL_STATS and CIRC_BW, and stem parses it', async () => {
    const { node } = world;
    const names = ['ours', 'theirs', 'ourclient', 'theirclient'];
    const controllers = Object.fromEntries(
      await Promise.all(names.map(async (name) => [name, await node(name).controller()])),
    );
    const starts = {};
    for (const name of names) {
      await controllers[name].subscribe('CONN_BW', 'CELL_STATS', 'CIRC_BW', 'CIRC', 'STREAM');
      starts[name] = controllers[name].events.length;
    }
    const raw = (name) => controllers[name].events.slice(starts[name]);
    const events = (name, kind) => raw(name).flatMap((one) => (one.startsWith(`${kind} `) ? fieldsOf(one) : []));
    const total = (list, field, read = Number) => sum(list.map((event) => event[field] && read(event[field])));

    // Each relay is the middle of one circuit and the exit of the other.
    const carry = async ([client, middle, exit]) => {
      await controllers[client].command('SETCONF __LeaveStreamsUnattached=1');
      const circuit = await node(client).buildCircuit(['third', middle, exit].map(node));
      const stream = await circuit.dial(world.server);
      await download(stream, MIB);
      stream.destroy();
      const ofCircuit = (kind) => events(client, kind).filter(({ ID }) => ID === circuit.id);
      const connections = (name, type) => events(name, 'CONN_BW').filter(({ TYPE }) => TYPE === type);
      const relayed = () => events(middle, 'CELL_STATS').filter((event) => event.InboundQueue && event.OutboundQueue);
      await waitUntil('the events to account for the download', () =>
        [
          total(ofCircuit('CIRC_BW'), 'DELIVERED_READ') >= MIB,
          total(ofCircuit('CELL_STATS'), 'OutboundRemoved', relayCells) >= LEAST_CELLS / 100,
          total(connections(client, 'OR'), 'READ') >= MIB,
          total(connections(exit, 'EXIT'), 'READ') >= MIB,
          total(connections(exit, 'OR'), 'WRITTEN') >= 2 * MIB,
          total(relayed(), 'InboundRemoved', relayCells) >= LEAST_CELLS,
        ].every(Boolean),
      );
      const ofClient = (field) => total(ofCircuit('CIRC_BW'), field);
      // This is how the vanguards add-on finds dropped cells.
      expect(ofClient('READ') / 509).toBe((ofClient('DELIVERED_READ') + ofClient('OVERHEAD_READ')) / 498);
      expect(ofClient('WRITTEN') / 509).toBe((ofClient('DELIVERED_WRITTEN') + ofClient('OVERHEAD_WRITTEN')) / 498);
      expect(ofClient('DELIVERED_READ')).toBeLessThan(1.01 * MIB);
      const byQueue = ({ InboundQueue }) => relayed().filter((event) => event.InboundQueue === InboundQueue);
      const most = Math.max(...relayed().map((event) => total(byQueue(event), 'InboundRemoved', relayCells)));
      expect(most).toBeLessThan(1.1 * LEAST_CELLS);
      return {
        exit: ['READ', 'WRITTEN'].map((field) => total(connections(exit, 'EXIT'), field)),
        keys: [ofCircuit('CIRC_BW'), ofCircuit('CELL_STATS'), relayed(), connections(client, 'OR')].map(keysOf),
        created: ofCircuit('CELL_STATS').some(({ OutboundRemoved }) => OutboundRemoved?.includes('create2:1')),
      };
    };
    const routes = [
      ['ourclient', 'theirs', 'ours'],
      ['theirclient', 'ours', 'theirs'],
    ];
    const [ours, theirs] = await Promise.all(routes.map(carry));
    expect(ours).toEqual(theirs);

    const oneOfEachShape = (...nodes) => {
      const lines = nodes.flatMap(raw).filter((one) => /^(CONN_BW|CIRC_BW|CELL_STATS) /.test(one));
      return [...new Map(lines.map((one) => [one.replace(/\d+/g, ''), one])).values()];
    };
    const lists = [oneOfEachShape('ours', 'ourclient'), oneOfEachShape('theirs', 'theirclient')];
    const [byOurs, byTheirs] = await stem('parse_events', { lists });
    expect(byOurs).toEqual(byTheirs);
    expect(byOurs.CELL_STATS).toContain('inbound_removed');
  });
}
