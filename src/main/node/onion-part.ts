import { OperatorError } from '../../shared/errors.ts';
import { Signal } from '../../shared/util/signal.ts';
import type { Directory } from '../directory/directory.ts';
import { OnionCircuits } from '../onion/circuits.ts';
import { Connector } from '../onion/client/connector.ts';
import { ClientCredentials } from '../onion/client/credentials.ts';
import { Descriptors } from '../onion/client/descriptors.ts';
import type { DescriptorEvent } from '../onion/descriptor-event.ts';
import { HashRings } from '../onion/hash-rings.ts';
import { type Posting, postDescriptor } from '../onion/service/post.ts';
import { OnionServices } from '../onion/service/services.ts';
import type { WorkerPool } from '../runtime/worker-pool.ts';
import type { ClientPart } from './client-part.ts';
import type { Core } from './core.ts';

interface OnionPartDeps {
  readonly core: Core;
  readonly workers: WorkerPool;
  readonly directory: Directory;
  readonly client: Pick<ClientPart, 'builder' | 'streams'>;
}

/** The onion client and this node's services. `start` reads their key files, and throws an OperatorError if it must. */
export function createOnionPart({ core, workers, directory, client }: OnionPartDeps) {
  const { options, clock, log, memory, params, random, context } = core;
  const events = new Signal<DescriptorEvent>();
  const rings = new HashRings({ options, directory, params, workers });
  const circuits = new OnionCircuits({ clock, log, options, directory, builder: client.builder });
  const sendmeIncrement = () => context.tuning.sendmeIncrement;
  const shared = { clock, log, random, params, workers, rings, circuits, events, sendmeIncrement };

  const credentials = new ClientCredentials(log);
  const mayFetch = () => options.current.FetchHidServDescriptors;
  const descriptors = new Descriptors({ ...shared, credentials, mayFetch, account: memory.accounts.directory });
  const connector = new Connector({ ...shared, descriptors });
  const mayPublish = () => options.current.PublishHidServDescriptors;
  const services = new OnionServices({ ...shared, memory, directory, mayPublish });

  const loadFiles = (): void => {
    credentials.load(options.current.ClientOnionAuthDir);
    services.configure(options.current.HiddenServiceOptions);
  };
  const reloadFiles = (): void => {
    try {
      loadFiles();
    } catch (error) {
      if (error instanceof OperatorError) log.warn('rend', 'Onion services keep their old settings: ', error.message);
      else log.bug('reloading onion services', error);
    }
  };
  client.streams.serveOnions(connector);
  const stops = [
    credentials.changed.on((address) => descriptors.forget(address)),
    client.streams.newIdentity.on(() => descriptors.forgetAll()),
  ];
  return {
    services,
    credentials,
    descriptors,
    events,
    post: (posting: Posting) => postDescriptor(shared, posting),
    start(): void {
      loadFiles();
      stops.push(options.changed.on(reloadFiles));
    },
    close(): void {
      for (const stop of stops) stop();
      for (const part of [services, connector, descriptors, rings]) part.close();
    },
  };
}
