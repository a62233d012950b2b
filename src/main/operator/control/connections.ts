import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Options } from '../../../shared/options/options.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { StreamDuplex } from '../../circuit/duplex.ts';
import type { Outbound } from '../../runtime/outbound.ts';

export interface Counted {
  readonly bytesRead: number;
  readonly bytesWritten: number;
}

export type ConnectionType = 'OR' | 'DIR' | 'EXIT';

interface Deps {
  readonly options: Live<Pick<Options, 'TestingEnableConnBwEvent'>>;
  readonly outbound: Pick<Outbound, 'exitDialled'>;
  /** Each gives the streams of directory requests, whether made or answered. */
  readonly dirStreams: readonly Signal<Duplex>[];
}

/** The numbers by which events name connections. While CONN_BW is allowed, also those that are not links. */
export class Connections {
  readonly open = new Map<Counted, ConnectionType>();
  readonly ending = new Signal<Counted>();
  readonly #ids = new WeakMap<Counted, number>();
  readonly #stops: (() => void)[];
  #lastId = 0;

  constructor({ options, outbound, dirStreams }: Deps) {
    const add = (stream: Duplex, type: ConnectionType): void => {
      const isCounted = stream instanceof Socket || stream instanceof StreamDuplex;
      if (!options.current.TestingEnableConnBwEvent || !isCounted || stream.destroyed) return;
      this.open.set(stream, type);
      stream.once('close', () => {
        this.ending.emit(stream);
        this.open.delete(stream);
      });
    };
    this.#stops = [
      outbound.exitDialled.on((socket) => add(socket, 'EXIT')),
      ...dirStreams.map((signal) => signal.on((stream) => add(stream, 'DIR'))),
    ];
  }

  idOf(connection: Counted): number {
    const id = this.#ids.get(connection) ?? ++this.#lastId;
    this.#ids.set(connection, id);
    return id;
  }

  close(): void {
    for (const stop of this.#stops) stop();
  }
}
