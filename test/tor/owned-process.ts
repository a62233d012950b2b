import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { onTestFinished } from 'vitest';
import { Controller } from '../../src/main/lab/controller.ts';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { projectPath, scratch } from '../config/helpers.ts';

/** Starts a program with one end of a socket pair as descriptor `fd`, and the option set to `named`. */
export function startOwned(program, fd, lines = '', named = fd) {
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
