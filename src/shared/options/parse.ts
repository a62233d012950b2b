import { settle } from './adjust.ts';
import { assign } from './assign.ts';
import type { Options } from './options.ts';
import type { Warn } from './setting.ts';
import { splitTorrc } from './syntax.ts';

/** Reads each option of torrc text. It does not follow `%include`, or check one option against another. */
export function parseOptions(torrc: string, warn: Warn = () => {}): Options {
  return settle(assign(new Map(), splitTorrc(torrc.replaceAll('\r\n', '\n'), 'torrc'), warn), warn).options;
}
