import { expect, test, vi } from 'vitest';
import { LifeCycle } from '../../src/main/operator/process/life-cycle.ts';
import { ServiceManager } from '../../src/main/operator/process/systemd.ts';
import { recordingLog } from '../support/recording-log.ts';
import { VirtualClock } from '../support/virtual-clock.ts';
import { configure } from './helpers.ts';

function setUp(torrc) {
  const clock = new VirtualClock();
  const log = recordingLog(clock);
  const notices = [];
  const system = {
    openDatagramSocket: () => -1,
    sendDatagram: (_, bytes) => notices.push(String(bytes).replace(/(PID|IC_USEC)=\d+/, '$1')) > 0,
  };
  const env = { NOTIFY_SOCKET: '@notify', WATCHDOG_USEC: '40000000' };
  const serviceManager = new ServiceManager({ env, system, clock, log });
  const configuration = configure(torrc);
  const lifeCycle = new LifeCycle({ configuration, logging: { setDebugging() {} }, serviceManager, clock, log });
  const node = { stopAccepting: vi.fn(), logStatistics: vi.fn() };
  return { clock, log, notices, configuration, lifeCycle, node };
}

test('a relay tells systemd of each step, and waits before it goes', async () => {
  const { clock, log, notices, lifeCycle, node } = setUp('ORPort 9001');
  lifeCycle.start(node);
  lifeCycle.order('RELOAD');
  await clock.advanceAsync(0);
  lifeCycle.order('SHUTDOWN');
  clock.advance(29_999);
  expect(node.stopAccepting).toHaveBeenCalledOnce();
  expect(notices).toEqual([
    'MAINPID\nREADY=1',
    'RELOADING=1\nMONOTONIC_USEC',
    'MAINPID\nREADY=1',
    'STOPPING=1\nEXTEND_TIMEOUT_USEC=60000000',
    'WATCHDOG=1',
  ]);
  clock.advance(1);
  expect([await lifeCycle.ended, log.lines.at(-1)]).toEqual([0, '[notice] Clean shutdown finished. Exiting.']);
});

test('an order during start-up waits for it, and a client goes at once', async () => {
  const { lifeCycle, node } = setUp('');
  lifeCycle.order('DUMP');
  lifeCycle.order('SHUTDOWN');
  lifeCycle.start(node);
  expect([await lifeCycle.ended, node.logStatistics.mock.calls.length]).toEqual([0, 1]);
  expect(node.stopAccepting).not.toHaveBeenCalled();
});

test.each([
  [1, 0],
  [0, 5],
])("with __ReloadTorrcOnSIGHUP %d, a controller's NumCPUs becomes %d", async (rereads, numCpus) => {
  const { clock, configuration, lifeCycle, node } = setUp(`__ReloadTorrcOnSIGHUP ${rereads}`);
  await configuration.set([{ name: 'NumCPUs', value: '5' }], 'clear');
  const seen = [];
  configuration.options.changed.on(() => seen.push(configuration.options.current.NumCPUs));
  lifeCycle.start(node);
  lifeCycle.order('RELOAD');
  await clock.advanceAsync(0);
  expect(seen).toEqual([numCpus]);
});
