import { CELL_BODY_BYTES, CELL_BYTES, CellCommand } from '../../../shared/cells/constants.ts';
import { Generator } from '../load/generator.ts';
import { many } from '../load/patterns.ts';
import { type Flow, RUN_CELLS } from '../load/raw-circuit.ts';
import { encodeCell } from '../load/raw-link.ts';
import { waitUntil } from '../wait.ts';
import {
  DOWNLOAD_TICK_MS,
  type Download,
  mebibytes,
  OVERFILL,
  repeat,
  type Scenario,
  SOCKET_BUFFERS_BYTES,
} from './scenario.ts';

const STALLED_CIRCUITS = 800;
const STALLED_LINKS = 8;
const WINDOW_CELLS = 16 * RUN_CELLS;
const WRITES_AT_ONCE = 4;

export const STALLED_GUARD: Scenario = {
  name: 'stalled-guard',
  about: `${STALLED_CIRCUITS} circuits whose clients stop reading; the download shares their link to the exit`,
  async prepare(stage) {
    const generator = stage.own(await Generator.start(undefined, undefined, stage.line));
    const links = await many(STALLED_LINKS, 4, () => generator.connect(stage.relay));
    const good = await generator.extendThrough(await generator.connect(stage.relay));
    const perLink = await Promise.all(
      links.map((link) => many(STALLED_CIRCUITS / STALLED_LINKS, 1, () => generator.extendThrough(link))),
    );
    const exitLink = good.down.link;
    const stalled = perLink.flat().map(({ down }) => down);
    if (stalled.some(({ link }) => link !== exitLink)) throw new Error('the relay opened a second link to the exit');
    const runs = new Map(stalled.map(({ id }) => [id, runOf(id)]));
    const { onCell } = exitLink;
    exitLink.onCell = (id, command, ...body) => {
      if (command !== CellCommand.DESTROY || !runs.delete(id)) onCell(id, command, ...body);
    };
    const press = async (): Promise<string> => {
      for (const link of links) {
        link.onFailure = () => {};
        link.transport.pause();
      }
      let turns = runs.values();
      const count =
        (OVERFILL * stage.limitBytes + (STALLED_LINKS + 1) * SOCKET_BUFFERS_BYTES) / (RUN_CELLS * CELL_BYTES);
      const sent = await repeat(stage, count, WRITES_AT_ONCE, async () => {
        let run = turns.next().value;
        if (!run) {
          turns = runs.values();
          run = turns.next().value;
        }
        if (run) await new Promise<void>((resolve) => exitLink.transport.write(run, resolve));
        return run !== undefined;
      });
      return `${mebibytes(sent * RUN_CELLS * CELL_BYTES)} sent, ${STALLED_CIRCUITS - runs.size} DESTROYs seen`;
    };
    return { download: stage.own(downloadOn(good.down, generator.failed)), press };
  },
};

function runOf(id: number): Buffer {
  const cell = encodeCell(id, CellCommand.RELAY, Buffer.alloc(CELL_BODY_BYTES));
  return Buffer.alloc(RUN_CELLS * CELL_BYTES, cell);
}

/** The generator checks each cell as it arrives, and `failed` rejects on a wrong one or a DESTROY. */
function downloadOn(flow: Flow, failed: Promise<never>): Download & { close(): void } {
  const timer = setInterval(() => {
    for (let run = 0; run < 2 && flow.sent - flow.arrived < WINDOW_CELLS; run++) flow.sendRun();
  }, DOWNLOAD_TICK_MS);
  let isClosed = false;
  return {
    async finish() {
      clearInterval(timer);
      await Promise.race([failed, waitUntil('its last cell', () => isClosed || flow.arrived === flow.sent)]);
      return flow.arrived * CELL_BODY_BYTES;
    },
    close() {
      isClosed = true;
      clearInterval(timer);
    },
  };
}
