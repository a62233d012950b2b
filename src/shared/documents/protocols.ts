import { PeerError } from '../errors.ts';

/** The subprotocols that Ramson implements: the `proto` line of its descriptor. */
export const OUR_PROTOCOLS =
  'Conflux=1 Cons=1-2 Desc=1-4 DirCache=2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=1-2 Link=3-5 LinkAuth=3 ' +
  'Microdesc=1-3 Padding=2 Relay=2-6';

const MAX_VERSION = 63;

/** A parsed `proto` or `pr` line. Documents keep the text, which crosses between threads; relays share few of them. */
export class Protocols {
  /** One bit for each version. */
  readonly #versions = new Map<string, bigint>();

  /** Throws a PeerError if the line is malformed. */
  constructor(line: string) {
    for (const entry of line.split(' ').filter((word) => word !== '')) {
      const [, name, list] = /^([A-Za-z0-9-]{1,100})=([\d,-]*)$/.exec(entry) ?? [];
      if (name === undefined || list === undefined) throw new PeerError('malformed protocol list');
      let versions = this.#versions.get(name) ?? 0n;
      for (const range of list === '' ? [] : list.split(',')) {
        const [, low, high = low] = /^(\d+)(?:-(\d+))?$/.exec(range) ?? [];
        if (!(Number(low) <= Number(high) && Number(high) <= MAX_VERSION)) {
          throw new PeerError(`bad version range for protocol ${name}`);
        }
        versions |= (2n << BigInt(Number(high))) - (1n << BigInt(Number(low)));
      }
      this.#versions.set(name, versions);
    }
  }

  supports(name: string, version: number): boolean {
    return (((this.#versions.get(name) ?? 0n) >> BigInt(version)) & 1n) === 1n;
  }

  /** What `required` lists and this does not, such as `Link=6 Relay=7,8`; empty if nothing is missing. */
  missing(required: Protocols): string {
    const all = Array.from({ length: MAX_VERSION + 1 }, (_, version) => version);
    const lacks = (name: string, version: number) => required.supports(name, version) && !this.supports(name, version);
    return [...required.#versions.keys()]
      .map((name) => ({ name, lacking: all.filter((version) => lacks(name, version)) }))
      .filter(({ lacking }) => lacking.length > 0)
      .map(({ name, lacking }) => `${name}=${lacking.join(',')}`)
      .join(' ');
  }
}
