import { spawnSync } from 'node:child_process';
import type { ServerDescriptor } from '../../../shared/documents/server-descriptor.ts';
import { messageOf } from '../../../shared/errors.ts';
import { Lab } from '../lab.ts';
import { targetOf } from '../load/identities.ts';
import { Network } from '../network.ts';
import { listensOn } from '../processes.ts';
import { within } from '../wait.ts';
import { type Contender, nodeSpecOf } from './contender.ts';
import { lastWords } from './support.ts';

/**
 * Runs a contender as a plain relay, so that one which cannot be is told from one that lacks a workload's feature.
 * Returns it with what was learnt, or rejects with the cause on one line.
 */
export async function trialStart(contender: Contender, patienceSeconds: number): Promise<Contender> {
  const lab = new Lab();
  const { nickname, command } = contender;
  try {
    const network = await Network.start(lab, { relays: {}, authority: 'ramson' });
    const start = async (): Promise<ServerDescriptor> => {
      const { daemon } = await network.launchRelay(nickname, { ...nodeSpecOf(contender, [], []), isObserved: false });
      return daemon.waitUntil('its descriptor', () => network.findDescriptor(nickname));
    };
    const { platform } = await within(patienceSeconds * 1000, 'starting', start()).catch(async () => {
      const [daemon] = lab.daemons;
      const what =
        daemon && !daemon.isRunning
          ? `it ended (${await daemon.exited}) before it was a working relay`
          : `it was not a working relay after ${patienceSeconds} s (see --start-timeout)`;
      throw new Error(daemon ? `${what}, and ${lastWords(daemon)}` : what);
    });
    const relay = network.node(nickname);
    targetOf(relay);
    if (!command) return contender;
    if (!listensOn(relay.daemon.pid, relay.ports.or)) {
      throw new Error('its relay cannot be measured: that must be the command itself, or a child that writes PidFile');
    }
    // Only tor's log has the commit.
    const banner = /\bTor \S+ \(git-\w+\)/.exec(relay.daemon.log.join('\n'))?.[0];
    const version = banner ?? platform.replace(/ on .*/, '');
    if (!platform.includes('Ramson')) return { ...contender, version };
    const [program, ...args] = command;
    const { stdout } = spawnSync(program, [...args, '-f', relay.daemon.torrcPath, '--list-torrc-options'], {
      timeout: patienceSeconds * 1000,
      killSignal: 'SIGKILL',
    });
    const lacksConnectionsBudget = !stdout.includes('MaxMemInConnections');
    return { ...contender, version, program: 'ramson', lacksConnectionsBudget };
  } catch (error) {
    throw new Error(messageOf(error).split('. Its log ends:')[0]);
  } finally {
    await lab.close();
  }
}
