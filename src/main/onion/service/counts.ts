import type { Stream } from '../../circuit/stream.ts';

const BUILD_TIME_BOUNDS_MS = [1000, 5000, 10_000, 30_000, 60_000];

export class BuildTimeCounts {
  /** For each bound, how many took no longer. */
  readonly within = BUILD_TIME_BOUNDS_MS.map((boundMs) => ({ boundMs, count: 0 }));
  count = 0;
  sumMs = 0;

  add(ms: number): void {
    this.count++;
    this.sumMs += Math.round(ms);
    for (const bucket of this.within) if (ms <= bucket.boundMs) bucket.count++;
  }
}

type Traffic = Pick<Stream, 'bytesReceived' | 'bytesSent'>;

/** What one service has done, under the names of tor's metrics. */
export class ServiceCounts {
  introductions = 0;
  readonly rejectedIntroductions = { bad_auth_key: 0, invalid_introduce2: 0, subcredential: 0, replay: 0 };
  openIntroCircuits = 0;
  readonly introBuildTimes = new BuildTimeCounts();
  rendezvousLaunched = 0;
  readonly rendezvousFailures = { rp_conn_failure: 0, invalid_path: 0, rendezvous1: 0, e2e_circ: 0, retry: 0 };
  openRendezvousCircuits = 0;
  readonly rendezvousBuildTimes = new BuildTimeCounts();
  /** By virtual port. A stream keeps its own count until it ends, so that moving bytes costs no more. */
  readonly #traffic = new Map<number, { readonly ended: Traffic; readonly open: Set<Traffic> }>();

  /** Returns the function to call when the stream has ended. */
  addStream(port: number, stream: Traffic): () => void {
    const { ended, open } = this.#traffic.get(port) ?? { ended: noTraffic(), open: new Set<Traffic>() };
    this.#traffic.set(port, { ended, open: open.add(stream) });
    return () => open.delete(stream) && addTo(ended, stream);
  }

  trafficOf(port: number): Traffic {
    const traffic = this.#traffic.get(port);
    return traffic ? [traffic.ended, ...traffic.open].reduce(addTo, noTraffic()) : noTraffic();
  }
}

function noTraffic(): Traffic {
  return { bytesReceived: 0, bytesSent: 0 };
}

function addTo(total: Traffic, { bytesReceived, bytesSent }: Traffic): Traffic {
  total.bytesReceived += bytesReceived;
  total.bytesSent += bytesSent;
  return total;
}
