import { randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import { CELL_BODY_BYTES, HandshakeType, RelayCommand } from '../../../shared/cells/constants.ts';
import { encodeExtend2 } from '../../../shared/cells/create-cells.ts';
import { FORMAT_V0, maxBodyBytes } from '../../../shared/cells/relay-format.ts';
import { dialAs } from '../load/addresses.ts';
import { Generator } from '../load/generator.ts';
import { many } from '../load/patterns.ts';
import type { Flow } from '../load/raw-circuit.ts';
import type { RawLink } from '../load/raw-link.ts';
import { startDestination } from './destination.ts';
import { besideExitDownload } from './download.ts';
import { fixedCircuits } from './exit-scenarios.ts';
import { Peer } from './peer.ts';
import { type Outcome, repeat, type Scenario, type Stage } from './scenario.ts';

// Loads that take up a relay's room for links, circuits and streams, and then do nothing.

const RESTED = { links: 2000, bytes: 192 * 1024, restMs: 2000 };
const IDLE_LINK_COUNT = 7000;
const LINKS_AT_ONCE = 16;
const IDLE = { circuits: 52_000, links: 8, atOnce: 256 };
const RESOLVES = { count: 450_000, circuits: 112, atOnce: 1024 };
const EXTENDS = { circuits: 12_000, links: 8, drops: 15, atOnce: 8, ntorBytes: 84 };

export const RESTED_LINKS: Scenario = {
  name: 'rested-links',
  about: `${RESTED.links} links that each move ${RESTED.bytes / 1024} KiB each way, and then rest`,
  limitMiB: 768,
  connectionsMiB: 'default',
  prepare: besideExitDownload(async (stage) => {
    const outcome = await holdLinks(stage, RESTED.links, async (generator, link) => {
      const { up, down } = await generator.extendThrough(link);
      await Promise.all([up, down].map((flow) => move(flow, RESTED.bytes)));
    });
    await delay(RESTED.restMs);
    return outcome;
  }),
};

export const IDLE_LINKS: Scenario = {
  name: 'idle-links',
  about: `${IDLE_LINK_COUNT} idle links, as every relay must hold`,
  limitMiB: 256,
  connectionsMiB: 'default',
  prepare: besideExitDownload((stage) => holdLinks(stage, IDLE_LINK_COUNT, async () => {})),
};

export const IDLE_CIRCUITS: Scenario = {
  name: 'idle-circuits',
  about: `${IDLE.circuits} idle circuits on ${IDLE.links} links, each from its own address, with the DoS defences on`,
  limitMiB: 256,
  connectionsMiB: 64,
  torrc: ['DoSCircuitCreationEnabled 1', 'DoSConnectionEnabled 1', 'DoSStreamCreationEnabled 1'],
  prepare: besideExitDownload(async (stage) => {
    const generator = stage.own(await Generator.start(dialAs('crowd')));
    const tally = { asked: 0, closed: 0 };
    // One link after another, each for most of what is left: that is how a few take all of a room that is shared out.
    for (let left = IDLE.links; left > 0; left--) {
      const link = await generator.connect(stage.relay);
      const count = Math.ceil((IDLE.circuits - tally.asked) * (left > 1 ? 2 / 3 : 1));
      await repeat(stage, count, IDLE.atOnce, async () => {
        tally.asked++;
        return (await generator.create(link, () => tally.closed++)) !== undefined;
      });
    }
    return () => ({ load: `${tally.asked - tally.closed} circuits held, ${tally.closed} refused or closed` });
  }),
};

export const ENDED_STREAMS: Scenario = {
  name: 'ended-streams',
  about: `${RESOLVES.count} RESOLVEs on one link, which need no look-up; the relay may remember each ended stream`,
  limitMiB: 64,
  prepare: besideExitDownload(async (stage) => {
    const circuits = await fixedCircuits(stage, await Peer.start(stage), RESOLVES.circuits);
    const answered = await repeat(stage, RESOLVES.count, RESOLVES.atOnce, async (index) => {
      const streams = circuits[index % circuits.length]?.streams;
      if (!streams?.canOpen) return false;
      return new Promise((resolve) => {
        streams.resolve('192.0.2.1').onEnded = ({ resolved }) => resolve(resolved !== undefined);
      });
    });
    return `${answered} answered`;
  }),
};

export const WAITING_EXTENDS: Scenario = {
  name: 'waiting-extends',
  about: `${EXTENDS.circuits} circuits that each send ${EXTENDS.drops} DROP cells, and then EXTEND2 to a port that says nothing`,
  limitMiB: 64,
  prepare: besideExitDownload(async (stage) => {
    const { host, port } = await startDestination(stage, () => {});
    const request = encodeExtend2({
      target: { rsaId: randomBytes(20), ed25519Id: randomBytes(32), orPorts: [{ host, port }] },
      skin: { type: HandshakeType.NTOR, data: randomBytes(EXTENDS.ntorBytes) },
    });
    const filler = Buffer.alloc(maxBodyBytes(FORMAT_V0, RelayCommand.DROP));
    const generator = stage.own(await Generator.start());
    const tally = { asked: 0, closed: 0 };
    await many(EXTENDS.links, EXTENDS.links, async () => {
      const link = await generator.connect(stage.relay);
      await repeat(stage, EXTENDS.circuits / EXTENDS.links, EXTENDS.atOnce, async () => {
        const send = await generator.create(link, () => tally.closed++);
        if (!send) return false;
        for (let sent = 0; sent < EXTENDS.drops; sent++) send(RelayCommand.DROP, filler);
        send(RelayCommand.EXTEND2, request);
        tally.asked++;
        return true;
      });
    });
    return () => ({ load: `${tally.asked} asked, ${tally.closed} refused or closed` });
  }),
};

/** These are no bad peers, so the relay must take every link, and keep it. */
async function holdLinks(
  stage: Stage,
  count: number,
  use: (generator: Generator, link: RawLink) => Promise<void>,
): Promise<() => Outcome> {
  const generator = stage.own(await Generator.start(dialAs('crowd'), undefined, stage.line));
  const held = new Set<RawLink>();
  let lost = 0;
  await repeat(stage, count, LINKS_AT_ONCE, async () => {
    const link = await generator.connect(stage.relay).catch(() => void lost++);
    if (!link) return false;
    await new Promise((resolve, reject) => {
      link.onFailure = () => {
        held.delete(link);
        resolve(lost++);
      };
      use(generator, link).then(() => resolve(held.add(link)), reject);
    });
    return true;
  });
  return () => ({ load: `${held.size} links held, ${lost} refused or closed`, isUnfair: held.size < count });
}

function move(flow: Flow, bytes: number): Promise<void> {
  const cells = Math.ceil(bytes / CELL_BODY_BYTES);
  return new Promise((resolve) => {
    flow.onArrival = () => flow.arrived === cells && resolve();
    flow.sendCells(cells);
  });
}
