import { closeSync, openSync } from 'node:fs';
import { devNull } from 'node:os';
import { SECOND_MS } from '../../shared/util/time.ts';
import type { Clock, Timer } from './clock.ts';
import type { SocketShortage } from './socket-shortage.ts';

const PROBE_EVERY_MS = 2 * SECOND_MS;

/** With no descriptor left, Node turns incoming connections away without a word. So we try for one now and then. */
export function watchDescriptors({ clock, shortage }: { clock: Clock; shortage: SocketShortage }): Timer {
  return clock.every(PROBE_EVERY_MS, () => {
    try {
      closeSync(openSync(devNull, 'r'));
    } catch (error) {
      shortage.note(error);
    }
  });
}
