import type { Bridges, BridgesDeps } from '../client/bridges/bridges.ts';

/** A client's bridges. Their code is loaded once UseBridges is set; until it has been, no first hop is chosen. */
export function createBridgesPart(deps: BridgesDeps) {
  let bridges: Bridges | undefined;
  let isLoading = false;
  let isClosed = false;
  const load = async (): Promise<void> => {
    const [{ Bridges }] = await Promise.all([
      import('../client/bridges/bridges.ts'),
      deps.directory.bridgeDescriptors.load(),
    ]);
    if (!isClosed) bridges = new Bridges(deps);
  };
  const follow = (): void => {
    if (isLoading || !deps.options.current.UseBridges) return;
    isLoading = true;
    load().catch((error) => deps.log.bug('starting to use bridges', error));
  };
  const unsubscribe = deps.options.changed.on(follow);
  follow();
  return {
    /** How the fetching of each one's descriptor stands, by fingerprint. Undefined without UseBridges. */
    get downloads() {
      return deps.options.current.UseBridges ? bridges?.downloads : undefined;
    },
    close(): void {
      isClosed = true;
      unsubscribe();
      bridges?.close();
    },
  };
}
