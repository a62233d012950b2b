import { expect, test } from 'vitest';
import { isProcessAlive } from '../../../src/main/runtime/data-directory.ts';
import { waitUntil } from '../../support/tor.ts';
import { startOwned } from '../owned-process.ts';

test('with RunAsDaemon, __OwningControllerFD reaches the process in the background', async () => {
  const { controller, child, ended } = startOwned('ramson', 3, 'RunAsDaemon 1\nSandbox 1');
  const pid = Number(await controller.getInfo('process/pid'));
  expect([(await ended).status, pid === child.pid, isProcessAlive(pid)]).toEqual([0, false, true]);
  controller.close();
  await waitUntil('it to end', () => !isProcessAlive(pid));
});
