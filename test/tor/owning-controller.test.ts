import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { describeWithTor } from '../support/tor.ts';
import { startOwned } from './owned-process.ts';

describeWithTor('__OwningControllerFD', () => {
  test.each([
    ['tor', ''],
    ['ramson', 'Sandbox 1'],
  ])('%s asks for no authentication, and ends with the connection', async (program, more) => {
    const { controller, child, ended } = startOwned(
      program,
      400,
      `CookieAuthentication 1\nDisableDebuggerAttachment 0\n${more}`,
    );
    expect(await controller.getInfo('process/pid')).toBe(String(child.pid));
    expect(await controller.getInfo('net/listeners/control')).toBe('');
    expect(await controller.getInfo('config-text')).not.toContain('OwningController');
    await expect(controller.command('SETCONF __OwningControllerFD=5')).rejects.toThrow('553');
    await controller.command('SIGNAL RELOAD');
    expect(await controller.command('GETCONF __OwningControllerFD')).toEqual(['__OwningControllerFD=400']);
    // Node would leave so high a descriptor open for a transport, so Ramson swaps it for one that is closed on exec.
    expect(readdirSync(`/proc/${child.pid}/fd`).includes('400')).toBe(program === 'tor');
    controller.close();
    expect(await ended).toEqual({
      status: 0,
      output: expect.stringMatching(/Owning controller connection has closed/),
    });
  });

  test.each(['tor', 'ramson'])('%s does not start without that descriptor', async (program) => {
    const { status, output } = await startOwned(program, 3, '', 200).ended;
    expect(status).not.toBe(0);
    expect(output).toMatch(program === 'tor' ? /local controller/ : /did not inherit a socket as descriptor 200/);
  });
});
