import { userInfo } from 'node:os';
import { expect, test } from 'vitest';
import { describeWithTor, download, MIB, useNetwork } from '../support/tor.ts';

const confined = { program: 'ramson', torrc: ['Sandbox 1', 'NumCPUs 1', 'LinkThreads 1'] };

describeWithTor('a relay under Sandbox 1', () => {
  const world = useNetwork({
    authority: 'ramson',
    relays: {
      guard: { program: 'tor' },
      middle: { program: 'tor' },
      exit: { ...confined, isExit: true, isObserved: true },
    },
    clients: { client: { program: 'tor' } },
  });

  test("carries tor's traffic, and answers its operator", async () => {
    const circuit = await world.node('client').buildCircuit(['guard', 'middle', 'exit'].map(world.node));
    await download(await circuit.dial(world.server), MIB);
    await world.node('exit').daemon.waitForLog(/Sandbox is active/);
    expect((await world.node('exit').metrics()).sum('process_open_fds')).toBeGreaterThan(0);
    const controller = await world.node('exit').controller();
    expect(await controller.getInfo('process/user')).toBe(userInfo().username);
    await expect(controller.command('SAVECONF')).rejects.toThrow('551');
    world.expectNoWarnings();
  });
});
