import { readFileSync } from 'node:fs';
import { messageOf } from '../../../shared/errors.ts';
import type { Live } from '../../../shared/util/signal.ts';
import type { Log } from '../../runtime/log.ts';
import type { DirServer } from '../http/server.ts';
import { SharedDocument } from '../http/shared-document.ts';

const ROBOTS = { status: 200, body: 'User-agent: *\r\nDisallow: /\r\n', cacheSeconds: 24 * 3600 };
const FRONT_PAGE_CACHE_SECONDS = 20 * 60;

/** What a browser or a crawler finds. The front page is read again on each reload. Returns the function that stops. */
export function servePages(
  server: DirServer,
  options: Live<{ DirPortFrontPage: string | undefined }>,
  log: Log,
): () => void {
  let frontPage: SharedDocument | undefined;
  const read = (): void => {
    const path = options.current.DirPortFrontPage;
    frontPage = undefined;
    try {
      if (path) frontPage = new SharedDocument(readFileSync(path));
    } catch (error) {
      log.warn('config', `DirPortFrontPage cannot be read, so there will be no front page: ${messageOf(error)}`);
    }
  };
  read();
  const undo = [
    options.changed.on(read),
    server.route('GET', '/tor/', ({ rest }) => {
      if (rest === 'robots.txt') return ROBOTS;
      if (rest !== '' || !frontPage) return undefined;
      const headers = { 'Content-Type': 'text/html' };
      return { status: 200, body: frontPage, headers, cacheSeconds: FRONT_PAGE_CACHE_SECONDS };
    }),
  ];
  return () => {
    for (const stop of undo) stop();
  };
}
