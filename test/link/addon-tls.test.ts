import { spawn } from 'node:child_process';
import { createPrivateKey, generateKeyPairSync, randomBytes, X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { connect, TLSSocket } from 'node:tls';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { buildX509 } from '../../src/shared/crypto/x509.ts';
import { wireBytes } from '../../src/shared/link/tls-settings.ts';
import { describeWithTools } from '../support/tools.ts';
import { CREDENTIALS, calls, intercept, serve, tlsBed } from './tls-bed.ts';

const until = (check) => vi.waitUntil(check, { timeout: 60_000, interval: 5 });
const VERSIONS = ['TLSv1.2', 'TLSv1.3'];
const OWN = { key: CREDENTIALS.tlsKeyPem, cert: CREDENTIALS.tlsCertPem };

function run(program, ...args) {
  const child = spawn(program, args.map(String));
  const tool = { child, output: '', type: (line) => child.stdin.write(`${line}\n`) };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (chunk) => (tool.output += chunk));
  child.stdin.on('error', () => {});
  onTestFinished(() => void child.kill());
  tool.shows = (text) => until(() => tool.output.includes(text));
  return tool;
}

async function nodeClient(port, options = {}) {
  const peer = connect({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options });
  onTestFinished(() => void peer.destroy());
  await once(peer, 'secureConnect');
  return peer.on('error', () => {});
}

const nodeServer = (options, use = () => {}) =>
  serve((socket) => use(new TLSSocket(socket, { isServer: true, ...options }).on('error', () => {})));

describeWithTools(['openssl'], 'with OpenSSL’s own programs', () => {
  const sClient = (port, ...flags) => run('openssl', 's_client', '-connect', `127.0.0.1:${port}`, ...flags);

  test.each([
    ['-tls1_2', 'TLSv1.2'],
    ['-tls1_3', 'TLSv1.3'],
  ])('s_client %s is echoed, and its close_notify ends the link', async (flag, version) => {
    const bed = tlsBed();
    const client = sClient(await bed.listen(), flag);
    client.type('hello there');
    await client.shows('hello there');
    expect(client.output).toContain(`New, ${version}`);
    client.child.stdin.end();
    await until(() => bed.ends[0].failure);
    expect(bed.ends[0]).toMatchObject({ text: 'hello there\n', failure: 'the peer closed the connection' });
  });

  test('a KeyUpdate is obeyed, and one that asks for ours gets it', async () => {
    const bed = tlsBed();
    const client = sClient(await bed.listen(), '-tls1_3', '-msg');
    for (const [round, command] of ['k', 'K', 'K'].entries()) {
      client.type(command);
      await until(() => client.output.split('KEYUPDATE').length > round + 1);
      client.type(`after ${round}`);
      await client.shows(`after ${round}`);
    }
    expect(client.output.match(/<<< .*KeyUpdate/g)).toHaveLength(2);
    expect(bed.ends[0]).toMatchObject({ held: 0, failure: undefined });
  });

  test('a request to renegotiate ends the link', async () => {
    const bed = tlsBed();
    const client = sClient(await bed.listen(), '-tls1_2');
    await until(() => bed.ends[0]?.isSecured);
    client.type('R');
    expect(await until(() => bed.ends[0].failure)).toBe('the peer asked to renegotiate');
  });

  test('tickets and a KeyUpdate from s_server are taken, and leave nothing held', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'ramson-tls-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const pem = join(folder, 'server.pem');
    writeFileSync(pem, OWN.key + OWN.cert);
    const server = run('openssl', 's_server', '-accept', '127.0.0.1:0', '-cert', pem, '-num_tickets', 5, '-msg');
    const [, port] = await until(() => /ACCEPT .*:(\d+)/.exec(server.output));
    const end = tlsBed().dial(Number(port));
    await until(() => server.output.match(/>>> .*NewSessionTicket/g)?.length === 5);
    server.type('K');
    await until(() => />>> .*KeyUpdate/.test(server.output));
    server.type('from the server');
    await until(() => end.text === 'from the server\n');
    end.say('from the client\n');
    await server.shows('from the client');
    expect(end).toMatchObject({ held: 0, failure: undefined });
    expect(end.transport.certificate()).toEqual(CREDENTIALS.tlsCertDer);
  });
});

describeWithTools(['gnutls-cli'], 'with GnuTLS', () => {
  const cli = (port, version, ...flags) =>
    run(
      'gnutls-cli',
      '--insecure',
      '--priority',
      `NORMAL:-VERS-ALL:+VERS-${version}`,
      ...flags,
      '-p',
      port,
      '127.0.0.1',
    );

  test.each(['TLS1.2', 'TLS1.3'])('%s is echoed, and its close_notify ends the link', async (version) => {
    const bed = tlsBed();
    const client = cli(await bed.listen(), version);
    client.type('hello there');
    await client.shows('hello there');
    expect(client.output).toContain(`Description: (${version}`);
    client.child.stdin.end();
    expect(await until(() => bed.ends[0].failure)).toBe('the peer closed the connection');
  });

  test('its KeyUpdate is obeyed', async () => {
    const client = cli(await tlsBed().listen(), 'TLS1.3', '--inline-commands');
    client.type('^rekey^');
    await client.shows('Rekey was completed');
    client.type('with new keys');
    await client.shows('with new keys');
  });
});

test.each([
  [514, [514]],
  [31 * 514, [4096, 4096, 4096, 3646]],
  [32_768, Array(8).fill(4096)],
  [32_769, [16_384, 16_384, 1]],
])('a write of %i bytes goes in records of %j, and is counted so', async (length, records) => {
  const bed = tlsBed({ echoes: false });
  let wire = Buffer.alloc(0);
  const back = (chunk, to) => {
    wire = Buffer.concat([wire, chunk]);
    to.write(chunk);
  };
  const peer = await nodeClient(await intercept(await bed.listen(), { back }), {});
  await until(() => bed.ends[0]?.isSecured);
  const start = wire.length;
  bed.ends[0].say('x'.repeat(length));
  peer.resume();
  await until(() => wire.length - start >= wireBytes(length));
  const seen = [];
  for (let at = start; at < wire.length; at += 22 + seen.at(-1)) seen.push(wire.readUInt16BE(at + 3) - 17);
  expect([seen, wire.length - start]).toEqual([records, wireBytes(length)]);
});

describe.each(VERSIONS)('%s', (maxVersion) => {
  test('records split at every byte arrive whole, in both roles', async () => {
    const bed = tlsBed();
    // Each byte waits until the one before it has been read.
    const dribble = (readsSoFar) => {
      let [sent, queue] = [0, Promise.resolve()];
      return (chunk, to) => {
        queue = queue.then(async () => {
          for (const byte of chunk) {
            to.write(Buffer.of(byte));
            for (sent++; readsSoFar() < sent && !to.destroyed; ) await nextTurn();
          }
        });
      };
    };
    const port = await intercept(await bed.listen(), { forward: dribble(() => bed.ends[0]?.reads.length ?? 0) });
    const peer = await nodeClient(port, { maxVersion });
    const message = randomBytes(300).toString('hex');
    peer.write(message);
    await until(() => bed.ends[0].text === message);

    const server = await nodeServer({ ...OWN, maxVersion }, (tls) => tls.on('secure', () => tls.write(message)));
    const end = bed.dial(await intercept(server, { back: dribble(() => end.reads.length) }));
    // Tickets may follow the message.
    await until(() => end.text === message && end.held === 0);
    for (const one of [bed.ends[0], end]) {
      expect(one).toMatchObject({ held: 0, failure: undefined });
      expect(one.reads.length).toBeGreaterThan(message.length);
    }
  });

  test('a damaged record ends the link, after what came before it', async () => {
    const bed = tlsBed();
    const held = [];
    let isHolding = false;
    const forward = (chunk, to) => {
      if (!isHolding) return to.write(chunk);
      if (held.push(chunk) === 1) return;
      chunk[chunk.length - 1] ^= 1;
      to.write(Buffer.concat(held));
    };
    const peer = await nodeClient(await intercept(await bed.listen(), { forward }), { maxVersion });
    await until(() => bed.ends[0].isSecured);
    isHolding = true;
    peer.write('good');
    await until(() => held.length === 1);
    peer.write('bad');
    expect(await until(() => bed.ends[0].failure)).toMatch(/bad record mac/);
    expect(bed.ends[0].text).toBe('good');
  });

  test.each([
    ['with close_notify', (peer) => peer.end('last'), 'the peer closed the connection'],
    ['without close_notify', (peer, tcp) => peer.write('last', () => tcp.destroy()), 'the peer closed the connection'],
  ])('a close %s comes after the last bytes', async (_how, close, failure) => {
    const bed = tlsBed({ echoes: false });
    const socket = connectTcp({ host: '127.0.0.1', port: await bed.listen() });
    close(await nodeClient(0, { maxVersion, socket }), socket);
    await until(() => bed.ends[0].failure);
    expect(bed.ends[0]).toMatchObject({ text: 'last', failure });
  });

  test('it is never resumed, and both ends export the same keying material', async () => {
    const bed = tlsBed();
    const port = await bed.listen();
    const first = await nodeClient(port, { maxVersion });
    const second = await nodeClient(port, { maxVersion, session: first.getSession() });
    await until(() => bed.ends[1].isSecured);
    expect([second.getProtocol(), second.isSessionReused()]).toEqual([maxVersion, false]);
    const asked = [32, 'EXPORTER test', Buffer.from('context')];
    expect(bed.ends[1].transport.exportKeyingMaterial(...asked)).toEqual(second.exportKeyingMaterial(...asked));
  });

  test.each(['P-256', 'X25519'])('a peer that offers only %s can connect, in both roles', async (ecdhCurve) => {
    const bed = tlsBed();
    expect((await nodeClient(await bed.listen(), { maxVersion, ecdhCurve })).getProtocol()).toBe(maxVersion);
    const end = bed.dial(await nodeServer({ ...OWN, maxVersion, ecdhCurve }));
    await until(() => end.isSecured);
  });
});

test('a cipher without forward secrecy is refused', async () => {
  const port = await tlsBed().listen();
  await expect(nodeClient(port, { maxVersion: 'TLSv1.2', ciphers: 'AES128-GCM-SHA256' })).rejects.toThrow();
});

test('one read hands over all its records, and half a record is charged for until it is whole', async () => {
  const bed = tlsBed({ echoes: false });
  let [held, server] = [undefined, undefined];
  const forward = (chunk, to) => {
    server = to;
    return held ? held.push(chunk) : to.write(chunk);
  };
  const peer = await nodeClient(await intercept(await bed.listen(), { forward }));
  const [end] = bed.ends;
  await until(() => end.isSecured);
  held = [];
  peer.setMaxSendFragment(512);
  peer.write('x'.repeat(10 * 512));
  await until(() => Buffer.concat(held).length === 10 * (512 + 22));
  server.write(Buffer.concat(held).subarray(0, -100));
  await until(() => end.text);
  expect([end.reads.at(-1), end.held > 16_384]).toEqual([9 * 512, true]);
  server.write(Buffer.concat(held).subarray(-100));
  await until(() => end.text.length === 10 * 512);
  expect(end.held).toBe(0);
});

test('a peer that stops reading holds up one write, loses nothing, and leaves no buffer behind', async () => {
  const bed = tlsBed();
  const peer = (await nodeClient(await bed.listen())).pause();
  const [end] = bed.ends;
  await until(() => end.isSecured);
  const sent = [];
  let isDone = true;
  while (isDone) {
    isDone = false;
    sent.push(randomBytes(65_536));
    end.transport.write(sent.at(-1), () => (isDone = true));
  }
  expect(end.held).toBeGreaterThan(0);
  expect(end.held).toBeLessThan(66_000);
  const received = [];
  peer.on('data', (chunk) => received.push(chunk)).resume();
  await until(() => received.reduce((sum, { length }) => sum + length, 0) === sent.length * 65_536);
  expect(Buffer.concat(received).equals(Buffer.concat(sent))).toBe(true);
  expect([isDone, end.held]).toEqual([true, 0]);
});

test('a write to a connection that was reset fails in a later turn, even while reading is paused', async () => {
  const bed = tlsBed();
  const socket = connectTcp({ host: '127.0.0.1', port: await bed.listen() });
  await nodeClient(0, { socket });
  const [end] = bed.ends;
  await until(() => end.isSecured);
  end.transport.pause();
  await once(socket.resetAndDestroy(), 'close');
  end.say('anyone there?');
  expect(end.failure).toBeUndefined();
  expect(await until(() => end.failure)).toMatch(/ECONNRESET|EPIPE/);
});

test.each([
  ['bytes that are not TLS', Buffer.from('GET / HTTP/1.0\r\n\r\n'), /http request/],
  [
    'a ClientHello without end',
    Buffer.concat([
      Buffer.from('16030100040101f000', 'hex'),
      ...Array(4).fill(Buffer.concat([Buffer.from('1603014000', 'hex'), Buffer.alloc(16_384)])),
    ]),
    /handshake is too long/,
  ],
])('the link ends at %s', async (_name, bytes, failure) => {
  const bed = tlsBed();
  const socket = connectTcp({ host: '127.0.0.1', port: await bed.listen() }).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  socket.write(bytes);
  expect(await until(() => bed.ends[0]?.failure)).toMatch(failure);
});

test('a responder with a long chain of certificates is refused', async () => {
  const end = tlsBed().dial(await nodeServer({ ...OWN, cert: OWN.cert.repeat(12) }));
  expect(await until(() => end.failure)).toMatch(/excessive message size/);
});

test('a responder whose key has a long exponent is refused', async () => {
  // A key's two exponents can change places.
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const jwk = privateKey.export({ format: 'jwk' });
  const key = createPrivateKey({
    key: { ...jwk, e: jwk.d, d: jwk.e, dp: jwk.e, dq: jwk.e },
    format: 'jwk',
  });
  const der = buildX509({ name: 'a', key }, { name: 'b', key: privateKey }, Date.now(), 86_400_000);
  const identity = { key: key.export({ format: 'pem', type: 'pkcs1' }), cert: new X509Certificate(der).toString() };
  const end = tlsBed().dial(await nodeServer(identity));
  expect(await until(() => end.failure)).toMatch(/certificate verify failed/);
});

test("one peer's flood of handshakes does not hold up another's", async () => {
  const hello = await new Promise((resolve) =>
    serve((socket) => socket.once('data', resolve).resume()).then((port) => tlsBed().dial(port)),
  );
  const bed = tlsBed();
  const port = await bed.listen();
  const sockets = [];
  onTestFinished(() => sockets.forEach((socket) => void socket.destroy()));
  for (const localAddress of [...Array(100).fill('127.0.0.1'), '127.0.0.2']) {
    sockets.push(connectTcp({ host: '127.0.0.1', port, localAddress }));
    await until(() => bed.ends.length === sockets.length);
  }
  for (const socket of sockets) socket.write(hello);
  const answered = () => bed.ends.filter(({ reads }) => reads.length > 0).length;
  while (bed.ends[100].reads.length === 0) await nextTurn();
  expect(answered()).toBeLessThanOrEqual(16);
  await until(() => answered() === 101);
});

test('a refused dial fails with its code', async () => {
  const port = await serve(() => {});
  const end = tlsBed().dial(port, '127.0.0.2');
  expect(await until(() => end.failure)).toBe('ECONNREFUSED');
});

test('the addon checks every argument', () => {
  const tls = calls.createTls('ECDHE+AESGCM', 'TLS_AES_128_GCM_SHA256', 'P-256', 16_384);
  const bell = calls.openBell();
  onTestFinished(() => calls.close(bell));
  tls.open(3, bell, 'example.invalid');
  const buffer = Buffer.alloc(20_000);
  for (const wrong of [
    () => tls.open(3, bell, 'example.invalid'),
    () => tls.open(4, bell, ''),
    () => tls.open(-1, bell, 'a'),
    () => tls.open(4, bell, 'a'.repeat(300)),
    () => tls.read(2, buffer, 0, 1),
    () => tls.read(2 ** 31, buffer, 0, 1),
    () => tls.read(3, buffer, 0, 4000),
    () => tls.read(3, buffer, 20_001, 0),
    () => tls.read(3, [], 0, 0),
    () => tls.write(3, buffer, 19_999, 2),
    () => tls.write(3, buffer, 0, 2),
    () => tls.identify(buffer, buffer),
    () => tls.exportKeyingMaterial(3, buffer, 'a', buffer),
    () => calls.createTls('none', 'none', 'none', 16_384),
    () => calls.watch(-1, () => {}),
  ]) {
    expect(wrong).toThrow();
  }
  tls.close();
  for (const late of [() => tls.poll(), () => tls.flush(3), () => tls.close()]) expect(late).toThrow();
});
