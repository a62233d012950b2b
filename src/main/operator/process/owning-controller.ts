// __OwningControllerFD: the program that starts us keeps one end of a socket pair, and we inherit the other.
import { closeSync, fstatSync } from 'node:fs';
import { Socket } from 'node:net';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import type { Native } from '../../../shared/native/load.ts';
import { hasOwningController, type Options } from '../../../shared/options/options.ts';
import { DETACHED_CONTROLLER_FD } from './daemon.ts';

const STDERR = 2;

/** Call it before any socket is opened, which might be given the same number. */
export function findControllerFd(options: Options, isDetached: boolean): number | undefined {
  if (!hasOwningController(options)) return undefined;
  const fd = isDetached ? DETACHED_CONTROLLER_FD : options.__OwningControllerFD;
  if (isSocket(fd)) return fd;
  throw new OperatorError(`__OwningControllerFD: this process did not inherit a socket as descriptor ${fd}.`);
}

/** It is not read until somebody listens. Call it before any other program is started. */
export function takeControllerSocket(inherited: number, { links }: Native): Socket {
  try {
    // Node closes only the lowest descriptors for the programs that we start. A copy is always closed for them.
    const fd = links && inherited > STDERR ? links.duplicate(inherited) : inherited;
    if (fd !== inherited) closeSync(inherited);
    const options = { fd, allowHalfOpen: true, manualStart: true };
    return new Socket(options);
  } catch (error) {
    throw new OperatorError(`__OwningControllerFD: descriptor ${inherited} is no stream socket: ${messageOf(error)}`);
  }
}

function isSocket(fd: number): boolean {
  try {
    return fstatSync(fd).isSocket();
  } catch {
    return false;
  }
}
