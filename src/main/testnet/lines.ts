import type { Socket } from 'node:net';
import { Forwarder, Line, type LineShape } from './forwarder.ts';

/** One node's connection to the rest of the network. */
export interface NodeLine {
  /** Opens the node's ORPort, which leads to the port that it listens on. */
  forward(port: number, toPort: number): Promise<Forwarder>;
  /** Call it with each link that the node dials. */
  noteDial(socket: Socket): void;
}

/** Gives each node a line. A link crosses those of both its ends, so the rate holds whichever of them dialled. */
export class Lines {
  readonly #shape: LineShape;
  readonly #forwarded = new Set<number>();
  /** By the ports of both ends, from the connection until its first bytes. */
  readonly #diallers = new Map<string, Line>();

  constructor(shape: LineShape) {
    this.#shape = shape;
  }

  add(): NodeLine {
    const line = new Line(this.#shape);
    return {
      forward: (port, toPort) => {
        this.#forwarded.add(port);
        return Forwarder.startOn(line, port, toPort, (fromPort) => this.#takeDialler(`${fromPort} ${port}`));
      },
      noteDial: (socket) =>
        void socket.once('connect', () => {
          const { localPort, remotePort = 0 } = socket;
          if (this.#forwarded.has(remotePort)) this.#diallers.set(`${localPort} ${remotePort}`, line);
        }),
    };
  }

  #takeDialler(key: string): Line | undefined {
    const line = this.#diallers.get(key);
    this.#diallers.delete(key);
    return line;
  }
}
