import { cpSync, readdirSync, rmSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { dirRequest } from '../../src/main/directory/http/client.ts';
import { SystemClock } from '../../src/main/runtime/clock.ts';
import { describeWithTor, download, MIB, useNetwork, waitUntil } from '../support/tor.ts';

const clock = new SystemClock((error) => {
  throw error;
});
const get = (node, path) => dirRequest(connect(node.ports.dir, '127.0.0.1'), { path }, clock);

function copyCache({ daemon: from }, { daemon: to }) {
  const cacheFiles = ({ dataDirectory }) =>
    readdirSync(dataDirectory).filter((name) => /^cached-|^diff-cache$/.test(name));
  for (const name of cacheFiles(to)) rmSync(join(to.dataDirectory, name), { recursive: true });
  for (const name of cacheFiles(from))
    cpSync(join(from.dataDirectory, name), join(to.dataDirectory, name), { recursive: true });
}

/** The digest of the oldest full-flavour consensus in its diff-cache. */
function oldestKept(node) {
  const [oldest] = readdirSync(join(node.daemon.dataDirectory, 'diff-cache'))
    .map((name) => node.readFile(`diff-cache/${name}`).split('\0')[0])
    .map((labels) => Object.fromEntries(labels.split('\n').map((line) => line.split(' '))))
    .filter((labels) => labels['document-type'] === 'consensus' && labels['consensus-flavor'] === 'ns')
    .sort((a, b) => a['consensus-valid-after'].localeCompare(b['consensus-valid-after']));
  return oldest['sha3-digest-as-signed'];
}

async function expectToServeItsFiles(node, program) {
  const [, digest] = /^m (\S+)/m.exec(node.readFile('cached-microdesc-consensus'));
  const base = oldestKept(node);
  node.daemon.start(program);
  const served = (path) =>
    node.daemon.waitUntil(path, () =>
      get(node, `/tor/${path}`).then(
        ({ status, body }) => status === 200 && String(body),
        () => false,
      ),
    );
  expect(await served('status-vote/current/consensus')).toMatch(/^network-status-version 3\n/);
  expect(await served(`status-vote/current/consensus/diff/${base}`)).toContain(`\nhash ${base} `);
  expect(await served('keys/all')).toMatch(/^dir-key-certificate-version 3\n/);
  expect(await served('server/all')).toMatch(/^router exit /m);
  expect(await served('extra/all')).toMatch(/^extra-info exit /m);
  expect(await served(`micro/d/${digest}`)).toMatch(/^onion-key\n/);
  await node.daemon.stop();
}

describeWithTor('the directory, with C tor', () => {
  const world = useNetwork({
    votingIntervalSeconds: 10,
    relays: {
      cache: {
        program: 'ramson',
        torrc: ['DownloadExtraInfo 1', 'Log [dir,consdiff]info [~dir,~consdiff]notice stdout'],
      },
      middle: { program: 'tor', torrc: ['DirCache 0'] },
      exit: { program: 'tor', isExit: true, torrc: ['DirCache 0'] },
    },
  });

  test('a tor client bootstraps from our cache alone, and later takes a consensus diff from it', async () => {
    const cache = world.node('cache');
    const client = await world.network.addClient('client', {
      program: 'tor',
      torrc: [
        `FallbackDir 127.0.0.1:1 orport=${cache.ports.or} id=${cache.fingerprint}`,
        'ExcludeNodes authority',
        'StrictNodes 1',
        'Log [dir]info [~dir]notice stdout',
      ],
    });
    await download(await client.dial(world.server), MIB);
    await client.daemon.waitForLog(/Applied consensus diff/);
    await cache.daemon.waitForLog(/Made a diff of \d+ bytes for a reader with an older microdesc consensus/);
    const sources = client.daemon.log.flatMap((line) => /Received .* from server '?([\d.:]+)/.exec(line)?.[1] ?? []);
    expect(new Set(sources)).toEqual(new Set([`127.0.0.1:${cache.ports.or}`]));
  });

  test("we take a consensus diff from tor's authority", async () => {
    const [cache, authority] = ['cache', 'authority'].map(world.node);
    // We may ask before tor has made the diff, and then get the whole document.
    await cache.daemon.waitForLog(/Accepted a \w+ consensus diff/);
    await waitUntil(
      'both to hold the same text',
      () => cache.readFile('cached-consensus') === authority.readFile('cached-consensus'),
    );
  });

  test("our DirPort gives what tor's gives", async () => {
    const [cache, authority, exit] = ['cache', 'authority', 'exit'].map(world.node);
    cache.daemon.configure([`DirPort 127.0.0.1:${cache.ports.dir}`]);
    cache.daemon.signal('SIGHUP');
    const microdescriptor = /^m (\S+)/m.exec(cache.readFile('cached-microdesc-consensus'))[1];
    for (const path of [
      'keys/all',
      `micro/d/${microdescriptor}.z`,
      `server/fp/${exit.fingerprint}`,
      `extra/fp/${exit.fingerprint}.z`,
      'robots.txt',
    ]) {
      await waitUntil(`the same answer to ${path}`, async () => {
        const answers = [get(cache, `/tor/${path}`), get(authority, `/tor/${path}`)];
        const [ours, theirs] = await Promise.all(answers).catch(() => []);
        return ours?.status === 200 && ours.body.equals(theirs.body);
      });
    }
  });

  test('nobody has warned', () => world.expectNoWarnings(/asked to exclude certain|DirCache is disabled|Bw Weight/));

  test("each program serves from the other's cache files, fetching nothing", async () => {
    const [cache, authority] = ['cache', 'authority'].map(world.node);
    await Promise.all([cache.daemon.stop('SIGKILL'), authority.daemon.stop()]);
    cache.daemon.configure(['FetchServerDescriptors 0']);
    await expectToServeItsFiles(cache, 'tor');
    copyCache(authority, cache);
    await expectToServeItsFiles(cache, 'ramson');
  });
});
