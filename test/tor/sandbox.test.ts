import { userInfo } from 'node:os';
import { expect, test } from 'vitest';
import { describeWithTor, download, MIB, useNetwork } from '../support/tor.ts';

const confined = { program: 'ramson', torrc: ['Sandbox 1', 'NumCPUs 1', 'LinkThreads 2'] };

describeWithTor('relays under Sandbox 1', () => {
  const world = useNetwork({
    authority: 'ramson',
    relays: {
      guard: { ...confined, isObserved: true },
      middle: { program: 'tor' },
      exit: { ...confined, isExit: true },
    },
    clients: { client: { program: 'tor' } },
  });

  test("carry tor's traffic, and answer their operator", async () => {
    const circuit = await world.node('client').buildCircuit(['guard', 'middle', 'exit'].map(world.node));
    await download(await circuit.dial(world.server), MIB);
    for (const name of ['guard', 'exit']) await world.node(name).daemon.waitForLog(/Sandbox is active/);
    expect((await world.node('guard').metrics()).sum('process_open_fds')).toBeGreaterThan(0);
    const controller = await world.node('guard').controller();
    expect(await controller.getInfo('process/user')).toBe(userInfo().username);
    await expect(controller.command('SAVECONF')).rejects.toThrow('551');
    world.expectNoWarnings();
  });
});
