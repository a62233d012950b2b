import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PUBLIC_PARAMS } from '../../src/main/lab/rehearsal/public-params.ts';
import { MINUTE_MS } from '../../src/shared/util/time.ts';
import { describeWithTools } from '../support/tools.ts';
import { MIB, useNetwork } from '../support/tor.ts';

const RATE = MIB / 2;
/** Not RelayBandwidthRate, which tor lifts from a link for a while after it has used that link itself. */
const LIMITED = ['CountPrivateBandwidth 1', `BandwidthRate ${RATE}`, `BandwidthBurst ${RATE}`];
const FILE = Buffer.alloc(32 * MIB);
const MEASURED = ['ramsonRelay', 'torRelay', 'ramsonExit', 'torExit'];

/** The file that sbws takes ranges of. */
async function startWebServer(lab) {
  const server = createServer(({ method, headers }, response) => {
    const [, first = 0, last = FILE.length - 1] = /^bytes=(\d+)-(\d+)$/.exec(headers.range ?? '') ?? [];
    const body = FILE.subarray(Number(first), Number(last) + 1);
    response.writeHead(headers.range ? 206 : 200, { 'Content-Length': body.length });
    response.end(method === 'HEAD' ? undefined : body);
  });
  // An answer is sent long before it has arrived, and sbws cannot go on over a second connection.
  server.keepAliveTimeout = 0;
  await once(lab.own(server).listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}/file`;
}

describeWithTools(['tor', 'tor-gencert', 'sbws'], 'sbws, on a test network', () => {
  const specOf = (name) => ({ program: /^ramson|^tor/.exec(name)[0], isExit: name.endsWith('Exit'), torrc: LIMITED });
  const world = useNetwork({
    consensusParams: PUBLIC_PARAMS,
    relays: Object.fromEntries(MEASURED.map((name) => [name, specOf(name)])),
  });

  /** Runs one scan, which on a test network ends by itself. Gives each relay's line of the bandwidth file. */
  async function scan(name, url) {
    const home = join(world.lab.folder, name);
    const torrc = [...world.network.torrc, 'GeoIPFile /dev/null', 'GeoIPv6File /dev/null'];
    // With one thread no two measurements compete.
    const config = `
[paths]
sbws_home = ${home}
[general]
http_timeout = 60
[destinations]
own = on
[destinations.own]
url = ${url}
verify = False
country = ZZ
[scanner]
nickname = rehearsal
country = ZZ
measurement_threads = 1
num_downloads = 3
max_download_size = ${FILE.length}
[tor]
extra_lines =
${torrc.map((line) => `  ${line}`).join('\n')}
`;
    writeFileSync(`${home}.ini`, config);
    const sbws = (...args) => promisify(execFile)('sbws', ['-c', `${home}.ini`, ...args], { timeout: 10 * MINUTE_MS });
    await sbws('scanner');
    // By default no relay gets over 5% of the total, which here would make all alike whatever was measured.
    await sbws('generate', '--torflow-bw-margin', '1', '--output', `${home}.v3bw`);
    const lines = readFileSync(`${home}.v3bw`, 'latin1').match(/^bw=.*/gm);
    const entries = lines.map((line) => Object.fromEntries(line.split(' ').map((pair) => pair.split('='))));
    return Object.fromEntries(entries.map((entry) => [entry.nick, entry]));
  }

  test('weighs Ramson and C tor alike, as relay and as exit', async () => {
    const url = await startWebServer(world.lab);
    // The first scan gives each relay traffic to observe.
    await scan('first', url);
    const authority = world.node('authority');
    for (const name of MEASURED) {
      const weight = () =>
        Number(
          new RegExp(`^r ${name} [^]*?^w Bandwidth=(\\d+)`, 'm').exec(authority.readFile('cached-consensus'))?.[1],
        );
      const hasReported = () => 1000 * weight() > RATE / 4;
      await world.node(name).daemon.waitUntil('a consensus with what it has observed', hasReported, 5 * MINUTE_MS);
    }
    const entries = await scan('second', url);
    for (const name of MEASURED) {
      const { bw, bw_mean, desc_bw_obs_last } = entries[name];
      console.log(`${name}: weight ${bw}, from ${bw_mean} bytes/s measured and ${desc_bw_obs_last} observed`);
    }
    for (const role of ['Relay', 'Exit']) {
      const ratio = (field) => Math.abs(Math.log2(entries[`ramson${role}`][field] / entries[`tor${role}`][field]));
      expect(ratio('bw_mean')).toBeLessThan(Math.log2(1.3));
      // Either program publishes a new observation only once it has doubled.
      expect(ratio('bw')).toBeLessThan(Math.log2(2 * 1.3));
    }
  });
});
