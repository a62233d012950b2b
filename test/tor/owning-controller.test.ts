import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { Controller } from '../../src/main/lab/controller.ts';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { isProcessAlive } from '../../src/main/runtime/data-directory.ts';
import { projectPath, scratch } from '../config/helpers.ts';
import { describeWithTor, waitUntil } from '../support/tor.ts';

/** Starts a program with one end of a socket pair as descriptor `fd`, and the option set to `named`. */
function start(program, fd, lines = '', named = fd) {
  const path = scratch({
    torrc: (at) =>
      `DisableNetwork 1\nDataDirectory ${at('data')}\nGeoIPFile /dev/null\nGeoIPv6File /dev/null\n${lines}`,
  });
  const [command, ...before] =
    program === 'tor' ? [requireTorProgram('tor')] : [process.execPath, projectPath('bin/ramson.js')];
  const args = [...before, '--defaults-torrc', '/dev/null', '-f', path('torrc'), '__OwningControllerFD', String(named)];
  const stdio = Array.from({ length: fd + 1 }, (_, index) => (index === 1 || index === fd ? 'pipe' : 'ignore'));
  const child = spawn(command, args, { stdio });
  const controller = new Controller(child.stdio[fd]);
  onTestFinished(() => {
    controller.close();
    child.kill();
  });
  const ended = Promise.all([once(child, 'exit'), child.stdout.toArray()]);
  return { controller, child, ended: ended.then(([[status], output]) => ({ status, output: output.join('') })) };
}

describeWithTor('__OwningControllerFD', () => {
  test.each([
    ['tor', ''],
    ['ramson', 'Sandbox 1'],
  ])('%s asks for no authentication, and ends with the connection', async (program, more) => {
    const { controller, child, ended } = start(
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
    const { status, output } = await start(program, 3, '', 200).ended;
    expect(status).not.toBe(0);
    expect(output).toMatch(program === 'tor' ? /local controller/ : /did not inherit a socket as descriptor 200/);
  });

  test('with RunAsDaemon, the process in the background has it', async () => {
    const { controller, child, ended } = start('ramson', 3, 'RunAsDaemon 1\nSandbox 1');
    const pid = Number(await controller.getInfo('process/pid'));
    expect([(await ended).status, pid === child.pid, isProcessAlive(pid)]).toEqual([0, false, true]);
    controller.close();
    await waitUntil('it to end', () => !isProcessAlive(pid));
  });
});
