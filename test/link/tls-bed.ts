import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { addonTransports } from '../../src/main/link/addon-transport.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { loadBuiltAddon } from '../../src/shared/native/load.ts';
import { INBOX_BYTES } from '../../src/shared/native/sizes.ts';
import { freshLinkCredentials } from '../support/link-keys.ts';

export const CREDENTIALS = await freshLinkCredentials();
const HOST = '127.0.0.1';
export const calls = loadBuiltAddon().links;

function rethrow(error) {
  throw error;
}

/** Serves on loopback until the test ends. Returns the port. */
export async function serve(onSocket) {
  const sockets = [];
  const server = createServer({ pauseOnConnect: true, allowHalfOpen: true, noDelay: true }, (socket) => {
    sockets.push(socket.on('error', () => {}));
    onSocket(socket);
  });
  await once(server.listen(0, HOST), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

/** The addon's transports. Each end notes what it is told: `text`, the length of its `reads`, `held` and `failure`. */
export function tlsBed({ echoes = true } = {}) {
  const transports = addonTransports({
    calls,
    clock: new SystemClock(rethrow),
    inbox: Buffer.alloc(INBOX_BYTES),
    connect: (to) => connect(to),
    onBug: rethrow,
  });
  const ends = [];
  onTestFinished(() => {
    for (const { transport } of ends) transport.destroy();
    transports.close();
  });
  const watch = (transport, isEcho, remote) => {
    const end = { transport, text: '', reads: [], held: 0, isSecured: false, failure: undefined };
    end.say = (text) => transport.write(Buffer.from(text, 'latin1'), () => {});
    transport.start({
      remote,
      connected() {},
      secured: () => Object.assign(end, { isSecured: true }),
      received(length, bytes, at) {
        const text = bytes.toString('latin1', at, at + length);
        end.text += text;
        end.reads.push(length);
        if (isEcho && length > 0) end.say(text);
      },
      grew: (bytes) => Object.assign(end, { held: end.held + bytes }),
      failed: (error) => Object.assign(end, { failure: error.code ?? error.message }),
    });
    ends.push(end);
    return end;
  };
  return {
    ends,
    listen: () =>
      serve((socket) => watch(transports.accept(socket, CREDENTIALS), echoes, { host: socket.remoteAddress })),
    dial: (port, host = HOST) => watch(transports.dial({ host, port }), false),
  };
}

/** Stands before `port`. `forward(chunk, to)` passes on what the client sends, and `back` what the server does. */
export function intercept(port, { forward = (chunk, to) => to.write(chunk), back = (chunk, to) => to.write(chunk) }) {
  return serve((client) => {
    const server = connect({ host: HOST, port, noDelay: true }).on('error', () => {});
    onTestFinished(() => void server.destroy());
    client.on('data', (chunk) => forward(chunk, server)).resume();
    server.on('data', (chunk) => back(chunk, client));
  });
}
