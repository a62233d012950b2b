import { PeerError } from '../errors.ts';

/** The subprotocols that Ramson implements: the `proto` line of its descriptor. */
export const OUR_PROTOCOLS =
  'Conflux=1 Cons=1-2 Desc=1-4 DirCache=2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=1-2 Link=3-5 LinkAuth=3 ' +
  'Microdesc=1-3 Padding=2 Relay=2-6';

const MAX_VERSION = 63;

/** A parsed `proto` or `pr` line. Documents keep the text, which crosses between threads; relays share few of them. */
export class Protocols {
  readonly #versions = new Map<string, Set<number>>();

  /** Throws a PeerError if the line is malformed. */
  constructor(line: string) {
    for (const entry of line.split(' ').filter((word) => word !== '')) {
      const [, name, list] = /^([A-Za-z0-9-]{1,100})=([\d,-]*)$/.exec(entry) ?? [];
      if (name === undefined || list === undefined) throw new PeerError('malformed protocol list');
      const versions = this.#versions.get(name) ?? new Set();
      for (const range of list === '' ? [] : list.split(',')) {
        const [, low, high = low] = /^(\d+)(?:-(\d+))?$/.exec(range) ?? [];
        if (!(Number(low) <= Number(high) && Number(high) <= MAX_VERSION)) {
          throw new PeerError(`bad version range for protocol ${name}`);
        }
        for (let version = Number(low); version <= Number(high); version++) versions.add(version);
      }
      this.#versions.set(name, versions);
    }
  }

  supports(name: string, version: number): boolean {
    return this.#versions.get(name)?.has(version) ?? false;
  }

  /** What `required` lists and this does not, such as `Link=6 Relay=7,8`; empty if nothing is missing. */
  missing(required: Protocols): string {
    return [...required.#versions]
      .map(([name, versions]) => ({ name, lacking: [...versions].filter((version) => !this.supports(name, version)) }))
      .filter(({ lacking }) => lacking.length > 0)
      .map(({ name, lacking }) => `${name}=${lacking.join(',')}`)
      .join(' ');
  }
}
