import type { Socket } from 'node:net';
import { messageOf } from '../../shared/errors.ts';
import type { Controller } from './controller.ts';
import { connectLocally, type SocksTarget, socksConnect } from './sockets.ts';
import { waitUntil } from './wait.ts';

export interface PinnedCircuit {
  readonly id: string;
  dial(target: SocksTarget): Promise<Socket>;
  close(): Promise<void>;
}

/** Builds a client's circuits on given paths, and puts streams on them. Its other streams go where it likes. */
export class PinnedPaths {
  readonly #controller: Controller;
  readonly #socksPort: number;
  readonly #userStreams = new Set<string>();
  readonly #dials = new Set<{ circuitId: string; socket: Socket; streamId?: string }>();

  static async start(controller: Controller, socksPort: number): Promise<PinnedPaths> {
    const paths = new PinnedPaths(controller, socksPort);
    await controller.subscribe('CIRC', 'STREAM');
    await controller.command('SETCONF __LeaveStreamsUnattached=1');
    return paths;
  }

  private constructor(controller: Controller, socksPort: number) {
    this.#controller = controller;
    this.#socksPort = socksPort;
    controller.onEvent.on((event) => this.#placeStream(event));
  }

  /** Rejects with the client's own account if the circuit fails. It does not try again. */
  async build(fingerprints: readonly string[]): Promise<PinnedCircuit> {
    const from = this.#controller.events.length;
    const id = await waitUntil('the client to know every relay on the path', () => this.#launch(fingerprints));
    const outcome = await this.#controller.waitForEvent(new RegExp(`^CIRC ${id} (BUILT|FAILED|CLOSED)`), { from });
    if (!outcome.startsWith(`CIRC ${id} BUILT`)) throw new Error(`the circuit was not built: ${outcome}`);
    return {
      id,
      dial: (target) => this.#dial(id, target),
      close: async () => void (await this.#controller.command(`CLOSECIRCUIT ${id}`)),
    };
  }

  async #launch(fingerprints: readonly string[]): Promise<string | undefined> {
    const path = fingerprints.map((fingerprint) => `$${fingerprint}`).join(',');
    try {
      const [reply] = await this.#controller.command(`EXTENDCIRCUIT 0 ${path} purpose=controller`);
      return reply?.split(' ')[1];
    } catch (error) {
      if (/552 No (descriptor|such router)/.test(messageOf(error))) return undefined;
      throw error;
    }
  }

  async #dial(circuitId: string, target: SocksTarget): Promise<Socket> {
    const dial = { circuitId, socket: await connectLocally(this.#socksPort) };
    this.#dials.add(dial);
    return socksConnect(dial.socket, target).finally(() => this.#dials.delete(dial));
  }

  #placeStream(event: string): void {
    const [, streamId, status] = /^STREAM (\S+) (NEW|NEWRESOLVE|DETACHED|CLOSED) /.exec(event) ?? [];
    if (!streamId) return;
    // The client places its own directory streams, and would send them to an exit if we interfered.
    if (/ PURPOSE=(USER|DNS_REQUEST)\b/.test(event)) this.#userStreams.add(streamId);
    if (status === 'CLOSED') this.#userStreams.delete(streamId);
    if (!this.#userStreams.has(streamId)) return;
    const sourcePort = Number(/ SOURCE_ADDR=\S+:(\d+)/.exec(event)?.[1]);
    const dial = [...this.#dials].find((one) => one.streamId === streamId || one.socket.localPort === sourcePort);
    if (dial && status === 'DETACHED') {
      // The client wants to try another circuit, and a pinned stream has no other.
      dial.socket.destroy(new Error(`the stream was refused: ${event}`));
      return;
    }
    if (dial) dial.streamId = streamId;
    const attached = this.#controller.command(`ATTACHSTREAM ${streamId} ${dial?.circuitId ?? 0}`);
    attached.catch((error) => dial?.socket.destroy(error));
  }
}
