import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { scratch } from './helpers.ts';

const LIBRARY = new URL('../../dist/index.js', import.meta.url);
const COMMAND_NODE = new URL('../../dist/main/cli/run-node.js', import.meta.url);
const ID = 'AB'.repeat(20);

/** Starts a node, and prints the URL of each script that has been parsed by the time it has closed. */
const PROGRAM = `
  import { Session } from 'node:inspector';
  import { startNode } from '${LIBRARY}';
  import '${COMMAND_NODE}';
  await (await startNode(process.argv[2])).close();
  const session = new Session();
  session.connect();
  session.on('Debugger.scriptParsed', ({ params }) => console.log(params.url));
  session.post('Debugger.enable');
  session.disconnect();
`;

test('a plain relay loads no code for bridges, proxies, transports or controllers', async () => {
  const path = scratch({ 'program.mjs': PROGRAM });
  const torrc = [
    `DataDirectory ${path('data')}`,
    `DirAuthority none orport=2 v3ident=${ID} 127.0.0.1:1 ${ID}`,
    'ORPort 127.0.0.1:auto\nAddress 127.0.0.1\nSocksPort 0\nExitRelay 0\nNumCPUs 1\nDisableNetwork 1',
  ];
  const { stdout } = await promisify(execFile)(process.execPath, [path('program.mjs'), torrc.join('\n')]);
  const loaded = stdout.split('\n').flatMap((url) => /\/dist\/main\/(.*)\.js$/.exec(url)?.[1] ?? []);
  expect(loaded).toContain('relay/bridge/server-transports');
  const onDemand = /^(client\/bridges\/|link\/(detours|pluggable\/)|node\/(control|metrics)-part)/;
  // That one is only the signals to which a controller may listen.
  expect(loaded.filter((name) => onDemand.test(name))).toEqual(['link/pluggable/transport-news']);
});
