import { rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { messageOf, OperatorError } from '../../shared/errors.ts';
import type { Native } from '../../shared/native/load.ts';
import { isPrivateNetwork, type Options } from '../../shared/options/options.ts';
import { startNode } from '../node/node.ts';
import { startOperatorPart } from '../node/operator-part.ts';
import { examineUnusedIdentities } from '../operator/doctor/examine-identities.ts';
import type { Logging } from '../operator/logging/logging.ts';
import { releaseParent } from '../operator/process/daemon.ts';
import { ProcessHeap } from '../operator/process/heap.ts';
import { LifeCycle } from '../operator/process/life-cycle.ts';
import { becomeUser, descriptorLimit } from '../operator/process/privileges.ts';
import { obeySignals, surviveBugs } from '../operator/process/signals.ts';
import { ServiceManager } from '../operator/process/systemd.ts';
import { Sandbox } from '../operator/sandbox/sandbox.ts';
import type { Configuration } from '../operator/torrc/configuration.ts';
import type { Clock } from '../runtime/clock.ts';
import { dataPaths, expandHome, prepareDataPaths } from '../runtime/data-directory.ts';
import { replaceFileSync } from '../runtime/files.ts';
import { Listeners } from '../runtime/listeners.ts';
import type { Log } from '../runtime/log.ts';

interface Deps {
  readonly configuration: Configuration;
  readonly log: Log;
  readonly logging: Logging;
  readonly clock: Clock;
  readonly native: Native;
  readonly publicNetwork: boolean;
  /** This is the process that RunAsDaemon started. */
  readonly isDetached: boolean;
  /** The connection of __OwningControllerFD. */
  readonly owner: Socket | undefined;
}

const PID_FILE_MODE = 0o644;
const EXIT_GRACE_MS = 2000;

/** Runs a node as this process's one job, until it is told to stop. Returns the exit status. */
export async function runNode(deps: Deps): Promise<number> {
  const { configuration, log, logging, clock, native, publicNetwork, owner } = deps;
  const options = configuration.options.current;
  const serviceManager = new ServiceManager({ env: process.env, system: native.system, clock, log });
  const lifeCycle = new LifeCycle({ configuration, logging, serviceManager, clock, log });
  const listeners = new Listeners(log);
  if (!options.__DisableSignalHandlers) obeySignals(lifeCycle);
  try {
    await prepareProcess(options, listeners, deps);
    const sandbox = options.Sandbox
      ? new Sandbox({ options, torrcPaths: configuration.paths, calls: native.system?.sandboxCalls(), log })
      : undefined;
    configuration.prepareWith(async (next) => {
      sandbox?.admit(next);
      checkNetworkChoice(next, publicNetwork);
      prepareDataPaths(next, log);
      await logging.configure(next, async () => {
        await listeners.bind(next);
        await node.relayRole.follow(next).catch(async (error) => {
          await listeners.bind(configuration.options.current);
          throw error;
        });
      });
    });
    const heap = new ProcessHeap(native.system);
    const node = await startNode(configuration.options, { log, clock, native, publicNetwork, listeners, heap });
    surviveBugs(log);
    node.mustStop.on((why) => lifeCycle.exit(why, 1));
    const operator = await startOperatorPart({ node, configuration, lifeCycle, owner }).catch(async (error) => {
      await node.close();
      throw error;
    });
    const removePidFile = writePidFile(options, log);
    logging.leaveConsole();
    if (deps.isDetached) {
      process.chdir(dataPaths(options).data);
      releaseParent();
    }
    lifeCycle.start(node);
    const status = await lifeCycle.ended;
    await operator.close();
    await node.close().finally(removePidFile);
    return status;
  } finally {
    owner?.destroy();
    listeners.close();
    serviceManager.close();
    // A socket that some bug has left open must not keep a stopped relay alive.
    setTimeout(() => process.exit(), EXIT_GRACE_MS).unref();
  }
}

/** Only the ports are opened as root. Every file is opened as the user, who therefore owns it. */
async function prepareProcess(options: Options, listeners: Listeners, deps: Deps): Promise<void> {
  const { log, logging, native } = deps;
  checkNetworkChoice(options, deps.publicNetwork);
  const limit = native.system?.raiseDescriptorLimit() ?? descriptorLimit();
  if (limit !== undefined && limit < options.ConnLimit) {
    throw new OperatorError(
      `ConnLimit asks for ${options.ConnLimit} file descriptors, and we may have only ${limit}. ` +
        'Raise the limit with ulimit -n, or LimitNOFILE in the systemd unit.',
    );
  }
  // Only root can look into another user's DataDirectory.
  for (const { level, message } of examineUnusedIdentities(options)) {
    log.write(level === 'warning' ? 'warn' : 'notice', 'config', [message]);
  }
  await listeners.bindNetworkPorts(options);
  if (options.User) becomeUser(options.User);
  if (process.getuid?.() === 0) log.notice('general', 'Running as root, which is not needed. Set User in the torrc.');
  // Changing user forbids it, so allowing it takes a call too.
  const isSet = native.system?.allowDebuggers(!options.DisableDebuggerAttachment);
  if (options.DisableDebuggerAttachment && !isSet) {
    log.notice('config', 'DisableDebuggerAttachment has no effect here: it needs the C kernel, on Linux.');
  }
  // A log file may be inside the DataDirectory.
  prepareDataPaths(options, log);
  await logging.configure(options);
}

function checkNetworkChoice(options: Options, publicNetwork: boolean): void {
  if (isPrivateNetwork(options) || publicNetwork || options.PublicNetwork || options.DisableNetwork) return;
  throw new OperatorError(
    'Choose a network. For a private one, add DirAuthority lines (`ramson testnet` writes some). For the public Tor ' +
      'network, pass --public-network, or set RAMSON_PUBLIC_NETWORK=1 or the option PublicNetwork 1. Ramson is ' +
      'unaudited, so it never joins that unasked.',
  );
}

/** Returns the function that removes it. */
function writePidFile({ PidFile }: Options, log: Log): () => void {
  if (!PidFile) return () => {};
  const path = expandHome(PidFile);
  const attempt = (action: () => void): void => {
    try {
      action();
    } catch (error) {
      log.warn('fs', `Unable to update the PidFile: ${messageOf(error)}`);
    }
  };
  attempt(() => replaceFileSync(path, `${process.pid}\n`, PID_FILE_MODE));
  return () => attempt(() => rmSync(path, { force: true }));
}
