import { OperatorError } from '../../shared/errors.ts';
import type { Options } from '../../shared/options/options.ts';
import type { ControlPartDeps as OperatorDeps } from './control-part.ts';

interface Part {
  close(): void;
}

interface LazyPart {
  isWanted(options: Options, deps: OperatorDeps): boolean;
  load(deps: OperatorDeps): Promise<Part>;
}

/** Their code is loaded only once a port asks for it, so that other nodes do not pay for it in memory. */
const LAZY_PARTS: readonly LazyPart[] = [
  {
    isWanted: ({ MetricsPort }) => MetricsPort.length > 0,
    load: async ({ node }) => (await import('./metrics-part.ts')).createMetricsPart(node),
  },
  {
    isWanted: ({ ControlPort, ControlSocket }, { owner }) => ControlPort.length + ControlSocket.length > 0 || !!owner,
    load: async (deps) => (await import('./control-part.ts')).createControlPart(deps),
  },
];

/** The MetricsPort and the control port of a running node. Close it before the node. */
export async function startOperatorPart(deps: OperatorDeps): Promise<{ close(): Promise<void> }> {
  const { options, log } = deps.node.core;
  const running = new Map<LazyPart, Part>();
  const startWanted = async (): Promise<void> => {
    for (const part of LAZY_PARTS) {
      if (!running.has(part) && part.isWanted(options.current, deps)) running.set(part, await part.load(deps));
    }
  };
  const report = (error: unknown): void => {
    if (error instanceof OperatorError) log.warn('control', error.message);
    else log.bug("starting an operator's port", error);
  };
  const started = startWanted();
  let settled = started.catch(() => {});
  const unsubscribe = options.changed.on(() => {
    settled = settled.then(startWanted).catch(report);
  });
  const close = async (): Promise<void> => {
    unsubscribe();
    await settled;
    for (const part of running.values()) part.close();
  };
  await started.catch((error) => close().then(() => Promise.reject(error)));
  return { close };
}
