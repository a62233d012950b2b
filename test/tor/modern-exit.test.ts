import { beforeAll, expect, test } from 'vitest';
import { describeWithTor, download, MIB, upload, useNetwork } from '../support/tor.ts';

const CELL_BYTES = 509;
/** The most data in a cell of format V1, which is used exactly when CGO is. With tor1 it is 498. */
const V1_DATA_BYTES = 488;
const FIRST_CWND = 124;

const field = (event, name) => new RegExp(` ${name}=(\\S+)`).exec(event)?.[1];

describeWithTor('a default tor client through our exit', () => {
  const world = useNetwork({
    relays: {
      first: { program: 'tor' },
      second: { program: 'tor' },
      third: { program: 'ramson' },
      fourth: { program: 'ramson' },
      exit: { program: 'ramson', isExit: true, isObserved: true },
    },
    // On so small a network the exit must not also be a guard, or tor finds no path for a second leg.
    authorityTorrc: ['TestingDirAuthVoteGuard first,third', 'TestingDirAuthVoteGuardIsStrict 1'],
    clients: { client: { program: 'tor', torrc: ['Log [edge]info [~edge]notice stdout'] } },
  });
  const circuits = async () => (await (await world.node('client').controller()).getInfo('circuit-status')).split('\n');
  const ourCount = async (name, labels) => (await world.node('exit').metrics()).sum(`ramson_${name}_total`, labels);
  const pauses = (direction) => Promise.all(['xoff', 'xon'].map((name) => ourCount(name, { direction })));

  async function expectMorePauses(direction, before) {
    for (const [index, count] of (await pauses(direction)).entries()) expect(count).toBeGreaterThan(before[index]);
  }

  beforeAll(async () => {
    await (await world.node('client').controller()).subscribe('STREAM');
    const hasSet = async () => (await circuits()).filter((line) => line.includes('PURPOSE=CONFLUX_LINKED')).length >= 2;
    await world.node('client').daemon.waitUntil('a linked conflux set', hasSet);
  });

  test('moves 64 MiB each way with CGO, congestion control and a linked conflux set', async () => {
    const client = world.node('client');
    const controller = await client.controller();
    // Only for the upload: on a conflux leg tor would send an event for every cell that it reads.
    await controller.subscribe('CIRC_BW');
    await upload(await client.dial(world.server), 64 * MIB);
    const busyReports = controller.events.filter(
      (event) => /^CIRC_BW /.test(event) && field(event, 'WRITTEN') > 100 * CELL_BYTES,
    );
    await controller.command('SETEVENTS STREAM');
    const total = (name) => busyReports.reduce((sum, event) => sum + Number(field(event, name)), 0);
    const dataPerCell = total('DELIVERED_WRITTEN') / (total('WRITTEN') / CELL_BYTES);
    expect(dataPerCell).toBeGreaterThan(V1_DATA_BYTES - 8);
    expect(dataPerCell).toBeLessThanOrEqual(V1_DATA_BYTES);
    expect(Math.max(...busyReports.map((event) => field(event, 'CWND')))).toBeGreaterThan(FIRST_CWND);
    await download(await client.dial(world.server), 64 * MIB);

    const used = controller.events.filter((event) => /^STREAM \d+ SUCCEEDED \d+ 127\.0\.0\.1:/.test(event));
    const status = await circuits();
    const sets = used.map((event) =>
      field(
        status.find((line) => line.startsWith(`${event.split(' ')[3]} `)),
        'CONFLUX_ID',
      ),
    );
    expect(sets).toEqual([expect.any(String), expect.any(String)]);
    const legs = status.filter((line) => sets.includes(field(line, 'CONFLUX_ID')));
    expect(legs.length).toBeGreaterThanOrEqual(2);
    for (const leg of legs) expect(leg).toMatch(/~exit .*PURPOSE=CONFLUX_LINKED/);

    const legIds = legs.map((leg) => leg.split(' ')[0]);
    expect(legIds).toEqual(expect.arrayContaining(busyReports.map((event) => field(event, 'ID'))));

    expect(await ourCount('hops', { cipher: 'cgo' })).toBeGreaterThanOrEqual(2);
    expect(await ourCount('conflux_legs_linked')).toBeGreaterThanOrEqual(2);
    const metrics = await world.node('exit').metrics();
    expect(metrics.sum('tor_relay_congestion_control_total', { action: 'circs_exited_ss' })).toBeGreaterThan(0);
    world.expectNoWarnings();
  });

  test('is stopped with XOFF by a destination that does not read, and restarted with XON when it reads slowly', async () => {
    const { daemon } = world.node('client');
    const from = daemon.log.length;
    const before = await pauses('sent');
    const release = world.server.holdUploads();
    const uploading = upload(await world.node('client').dial(world.server), 24 * MIB);
    await Promise.race([daemon.waitForLog(/Got XOFF!/, { from }), uploading]);
    const stoppedAt = daemon.log.length;
    world.server.uploadBytesPerSecond = 8 * MIB;
    release();
    await uploading;
    await daemon.waitForLog(/Got XON: /, { from: stoppedAt });
    await expectMorePauses('sent', before);
    world.expectNoWarnings();
  });

  test('stops our exit with XOFF when its own reader is slow, and loses nothing', async () => {
    const { daemon } = world.node('client');
    const from = daemon.log.length;
    const before = await pauses('received');
    const stopped = daemon.waitForLog(/Sending XOFF/, { from });
    await download(await world.node('client').dial(world.server), 24 * MIB, () => stopped);
    await daemon.waitForLog(/Sending XON/, { from });
    await expectMorePauses('received', before);
    world.expectNoWarnings();
  });
});
