import type { Socket } from 'node:net';
import { toHex } from '../../shared/bytes/encoding.ts';
import { Signal } from '../../shared/util/signal.ts';
import { UnlistedDescriptors } from '../directory/unlisted-descriptors.ts';
import { clientCommands } from '../operator/control/commands/client.ts';
import { configurationCommands } from '../operator/control/commands/configuration.ts';
import { descriptorCommands } from '../operator/control/commands/descriptors.ts';
import { onionClientCommands } from '../operator/control/commands/onion-client.ts';
import { EphemeralServices } from '../operator/control/commands/onion-services.ts';
import { ProcessControl } from '../operator/control/commands/process.ts';
import { Connections } from '../operator/control/connections.ts';
import { ControlFiles } from '../operator/control/control-files.ts';
import { ControlPort } from '../operator/control/control-port.ts';
import { clientEvents, type Resolution } from '../operator/control/events/client-events.ts';
import { nodeEvents } from '../operator/control/events/node-events.ts';
import { statusEvents } from '../operator/control/events/status-events.ts';
import { Subscriptions } from '../operator/control/events/subscriptions.ts';
import { transportEvents } from '../operator/control/events/transport-events.ts';
import { capacityInfo } from '../operator/control/info/capacity-info.ts';
import { clientInfo } from '../operator/control/info/client-info.ts';
import { descriptorInfo } from '../operator/control/info/descriptor-info.ts';
import { directoryInfo } from '../operator/control/info/directory-info.ts';
import { downloadInfo } from '../operator/control/info/download-info.ts';
import { getInfoCommand } from '../operator/control/info/get-info.ts';
import { watchHealth } from '../operator/control/info/health-info.ts';
import { processInfo } from '../operator/control/info/process-info.ts';
import { relayInfo } from '../operator/control/info/relay-info.ts';
import type { Commands } from '../operator/control/session.ts';
import { TrafficTicker } from '../operator/control/traffic-ticker.ts';
import type { LifeCycle } from '../operator/process/life-cycle.ts';
import type { Configuration } from '../operator/torrc/configuration.ts';
import type { RunningNode } from './node.ts';

export interface ControlPartDeps {
  readonly node: RunningNode;
  readonly configuration: Configuration;
  readonly lifeCycle: LifeCycle;
  /** The connection of __OwningControllerFD. */
  readonly owner?: Socket | undefined;
}

/** Throws an OperatorError if the cookie or the file of ports cannot be written. */
export function createControlPart({ node, configuration, lifeCycle, owner }: ControlPartDeps) {
  const { core, client, onion, directory, listeners, geoip, dataDirectory, dormancy, logStatistics } = node;
  const files = new ControlFiles({ ...core, listeners, dataDirectory });
  const ticker = new TrafficTicker(core);
  const connections = new Connections({ ...core, dirStreams: [directory.streamOpened, node.dirServer.accepted] });
  const health = watchHealth({ ...core, relay: node.relayRole, ticker, workers: node.workers });
  const ephemeral = new EphemeralServices(onion.services);
  const processControl = new ProcessControl({ ...core, ...client, configuration, dormancy, lifeCycle, logStatistics });
  const { signalled, signalNames } = processControl;
  const ownRsaId = (): Buffer | undefined => node.relay?.keys.identity.rsaId;
  const isOurBridge = (rsaId: Buffer): boolean => client.bridgeDownloads()?.has(toHex(rsaId)) ?? false;
  const unlisted = new UnlistedDescriptors({ ...core, directory, workers: node.workers, ownRsaId, isOurBridge });
  const ofClient = { ...core, ...client, ...onion, directory, unlisted, ticker, resolved: new Signal<Resolution>() };

  const eventsNow = () => ({
    ...clientEvents({ ...ofClient, onionEvents: onion.events }),
    ...nodeEvents({ ...core, configuration, connections, directory, unlisted, signalled, ticker }),
    ...statusEvents({ ...client, directory, ticker, relay: node.relay }),
    ...transportEvents(core.transportNews),
  });
  const subscriptions = new Subscriptions(eventsNow(), core.log);
  const eventNames = Object.keys(eventsNow());
  const ofAnyNode = {
    ...processInfo({ ...core, configuration, dormancy, geoip, listeners, ticker, signalNames, eventNames }),
    ...capacityInfo({ ...core, countCircuits: node.countCircuits }),
    ...clientInfo({ ...ofClient, ephemeral }),
    ...downloadInfo(ofClient),
    ...health.keys,
  };
  const getInfoNow = (): Commands => {
    const { relay } = node;
    const own = relay && {
      rsaId: relay.keys.identity.rsaId,
      signed: () => relay.life.descriptor.current,
    };
    return getInfoCommand({
      ...ofAnyNode,
      ...directoryInfo({ ...core, directory, isRelay: relay !== undefined }),
      ...descriptorInfo({ ...core, directory, unlisted, own }),
      ...relayInfo(relay),
    });
  };
  const commands: Commands = {
    SETEVENTS: (command, caller) => subscriptions.set(command, caller),
    ...getInfoNow(),
    ...configurationCommands(configuration),
    ...processControl.commands,
    ...clientCommands(ofClient),
    ...descriptorCommands(unlisted),
    ...onionClientCommands(ofClient),
    ...ephemeral.commands,
  };
  const port = new ControlPort({ ...core, listeners, files, commands, account: core.memory.accounts.control });
  if (owner) processControl.giveOwnership(port.adopt(owner));
  const stopFollowing = node.relayRole.changed.on(() => {
    subscriptions.replaceSources(eventsNow());
    Object.assign(commands, getInfoNow());
  });
  return {
    close(): void {
      stopFollowing();
      for (const part of [processControl, port, connections, health, ticker, files]) part.close();
    },
  };
}
