import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { waitUntil } from '../support/tor.ts';

const REDRAW_MS = 5000;

/** Runs nyx in a tmux server of its own, which ends with the lab. */
export async function startNyx(lab, controlPort) {
  const env = { PATH: process.env.PATH, HOME: lab.folder, LANG: 'C.UTF-8' };
  const server = ['-S', join(lab.folder, 'tmux'), '-f', '/dev/null'];
  const tmux = async (...args) => (await promisify(execFile)('tmux', [...server, ...args], { env })).stdout;
  await tmux('new-session', '-d', '-x', '170', '-y', '60', 'nyx', '-i', `127.0.0.1:${controlPort}`);
  lab.own({ close: () => tmux('kill-server').catch(() => {}) });
  let redraws = 0;
  return {
    press: (...keys) => tmux('send-keys', ...keys),
    /** Waits until the screen has each of these texts or patterns. */
    async shows(...wanted) {
      let screen = '';
      const missing = () =>
        wanted.filter((one) => !(typeof one === 'string' ? screen.includes(one) : one.test(screen)));
      let drawnMs = Date.now();
      const look = async () => {
        // nyx's threads can garble the screen on a busy machine. A new size makes it draw everything again.
        if (Date.now() - drawnMs > REDRAW_MS) {
          await tmux('resize-window', '-x', String(170 + (++redraws % 2)));
          drawnMs = Date.now();
        }
        screen = await tmux('capture-pane', '-p');
        return missing().length === 0;
      };
      await waitUntil('nyx', look).catch((cause) => {
        throw new Error(`nyx does not show ${missing().join(', ')}:\n${screen}`, { cause });
      });
    },
  };
}
