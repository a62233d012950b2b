import type { Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { CELL_BYTES } from '../../../shared/cells/constants.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import type { OriginCircuit } from '../../circuit/origin-circuit.ts';
import { dialAs } from '../load/addresses.ts';
import { Generator } from '../load/generator.ts';
import { many, paced, saturate } from '../load/patterns.ts';
import { startDestination } from './destination.ts';
import { besideExitDownload } from './download.ts';
import { ANSWERED_DOMAIN, startNameserver } from './nameserver.ts';
import { Peer } from './peer.ts';
import { mebibytes, type Scenario, SUSTAIN_MS } from './scenario.ts';

// Loads that ask for all of something which the relay shares out: bandwidth, or look-ups.

const DOWNLOADS = 300;
/** Together they take over a minute. */
const ANSWER = Buffer.alloc(256 * 1024);
const BUSY_LINK_COUNT = 100;
const SILENT_NAMES = 4500;
const OTHER_NAMES = 10;
/** All at once would overflow the circuit's queue. */
const SILENT_NAMES_PER_SECOND = 9000;
const NAME_PATIENCE_MS = 5000;

export const GREEDY_DOWNLOADS: Scenario = {
  name: 'greedy-downloads',
  about: `one circuit starts ${DOWNLOADS} downloads, at an exit with BandwidthRate 1 MB`,
  limitMiB: 256,
  torrc: ['BandwidthRate 1 MB', 'BandwidthBurst 1 MB'],
  isRateLimited: true,
  prepare: besideExitDownload(async (stage) => {
    const sockets: Socket[] = [];
    const source = await startDestination(stage, (socket) => sockets.push(socket));
    const { streams } = await (await Peer.start(stage)).requireCircuit();
    let bytes = 0;
    for (let count = 0; count < DOWNLOADS; count++) {
      toDuplex(streams.begin(source))
        .on('error', () => {})
        .on('data', (piece: Buffer) => {
          bytes += piece.length;
        });
    }
    // All have their data at the same moment, as from a server that was slow to start.
    for (let turn = 0; turn < 100 && sockets.length < DOWNLOADS; turn++) await delay(20);
    for (const socket of sockets) socket.write(ANSWER);
    await delay(SUSTAIN_MS);
    return () => ({ load: `${mebibytes(bytes)} on ${streams.size} streams` });
  }, 'light'),
};

export const BUSY_LINKS: Scenario = {
  name: 'busy-links',
  about: `${BUSY_LINK_COUNT} links that send and fetch all they can, at a relay with RelayBandwidthRate 2 MB`,
  limitMiB: 256,
  torrc: ['RelayBandwidthRate 2 MB', 'RelayBandwidthBurst 2 MB'],
  isRateLimited: true,
  prepare: besideExitDownload(async (stage) => {
    const generator = stage.own(await Generator.start(dialAs('crowd'), undefined, stage.line));
    const open = many(BUSY_LINK_COUNT, 4, async () => generator.extendThrough(await generator.connect(stage.relay)));
    const circuits = await Promise.race([open, generator.failed]);
    const load = saturate(circuits.flatMap(({ up, down }) => [up, down]));
    stage.own({ close: load.stop });
    await Promise.race([delay(SUSTAIN_MS), generator.failed]);
    return () => {
      const starved = circuits.filter(({ up }) => up.arrived === 0).length;
      return { load: `${mebibytes(load.done() * CELL_BYTES)} relayed, ${starved} links never read` };
    };
  }, 'light'),
};

export const UNANSWERED_NAMES: Scenario = {
  name: 'unanswered-names',
  about: `one circuit keeps asking for ${SILENT_NAMES} names that get no answer; another user asks for ${OTHER_NAMES} that do`,
  limitMiB: 512,
  setUp: async (lab) => [`ServerDNSResolvConfFile ${JSON.stringify(await startNameserver(lab))}`],
  prepare: besideExitDownload(async (stage) => {
    const greedy = await (await Peer.start(stage)).requireCircuit();
    const other = await (await Peer.start(stage, dialAs('other'))).requireCircuit();
    if (!(await resolves(other, `first.${ANSWERED_DOMAIN}`)))
      throw new Error('the exit resolved no name before there was any load');
    let [asked, waiting] = [0, 0];
    const stop = paced(SILENT_NAMES_PER_SECOND, () => {
      if (waiting >= SILENT_NAMES || greedy.isBlocked) return;
      waiting++;
      void resolves(greedy, `name${asked++}.silent.test`).then(() => waiting--);
    });
    stage.own({ close: stop });
    const answers = await many(OTHER_NAMES, OTHER_NAMES, async (index) => {
      await delay(((index + 1) * SUSTAIN_MS) / OTHER_NAMES);
      const gaveUp = delay(NAME_PATIENCE_MS, false, { ref: false });
      return Promise.race([resolves(other, `name${index}.${ANSWERED_DOMAIN}`), gaveUp]);
    });
    const resolved = answers.filter(Boolean).length;
    return () => ({
      load: `${asked} names asked${greedy.ending ? ', until the circuit closed' : ''}; ${resolved} of the other user's ${OTHER_NAMES} resolved`,
      isUnfair: resolved < OTHER_NAMES,
    });
  }),
};

async function resolves({ streams }: OriginCircuit, name: string): Promise<boolean> {
  if (!streams.canOpen) return false;
  return new Promise((resolve) => {
    streams.resolve(name).onEnded = ({ resolved }) => resolve(resolved?.[0]?.kind === 'address');
  });
}
