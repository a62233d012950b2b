import { execFile } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { toBase64 } from '../../shared/bytes/encoding.ts';
import type { Authority, AuthoritySettings } from './authority.ts';
import { mergeTorrc } from './daemon.ts';
import type { Lab } from './lab.ts';
import { LabNode } from './lab-node.ts';
import { LOOPBACK } from './ports.ts';
import { requireTorProgram } from './programs.ts';
import { relayLines, TESTING_LINES } from './roles.ts';

const NICKNAME = 'authority';
/** The least that tor allows for each of a round's two waits. */
const DELAY_SECONDS = 2;
/** The longest first interval that tor allows. It holds the first vote back until `list` asks for it. */
const HOLD_SECONDS = 1800;

/** C tor as the only directory authority. It tests each relay's reachability itself before it lists that relay. */
export class TorAuthority implements Authority {
  readonly node: LabNode;
  readonly torrcLine: string;
  readonly clientLines = [];
  readonly #intervalSeconds: number;

  static async start(
    lab: Lab,
    settings: AuthoritySettings,
    resolvConfPath: string,
    torrc: readonly string[],
  ): Promise<TorAuthority> {
    const node = await LabNode.add(lab, NICKNAME, { program: 'tor', torrc }, (ports) => [
      ...TESTING_LINES,
      ...mergeTorrc(relayLines(NICKNAME, ports, resolvConfPath), ['AssumeReachable 0']),
      `DirPort ${LOOPBACK}:${ports.dir}`,
      ...votingLines(settings),
      'DisableNetwork 1',
    ]);
    await makeAuthorityKeys(node);
    const authority = new TorAuthority(node, settings.votingIntervalSeconds);
    node.daemon.configure([authority.torrcLine, '/DisableNetwork']);
    node.daemon.start();
    await node.controller();
    return authority;
  }

  private constructor(node: LabNode, intervalSeconds: number) {
    this.node = node;
    this.torrcLine = dirAuthorityLine(node);
    this.#intervalSeconds = intervalSeconds;
  }

  async list(fingerprints: readonly string[]): Promise<void> {
    const { daemon } = this.node;
    const controller = await this.node.controller();
    for (const fingerprint of fingerprints) {
      const hasLink = async (): Promise<boolean> =>
        new RegExp(`${fingerprint}\\S* CONNECTED`).test(await controller.getInfo('orconn-status'));
      const isReached = async (): Promise<boolean> => this.#isListed(fingerprint) || hasLink();
      await daemon.waitUntil(`a descriptor from ${fingerprint}, and a link to that relay`, isReached);
    }
    if (!this.node.readFile('cached-consensus')) {
      // Shifts the schedule so that the first round starts in a second or two.
      const validAfterSeconds = Math.floor(Date.now() / 1000) + 2 + 2 * DELAY_SECONDS;
      await controller.command(
        `SETCONF TestingV3AuthInitialVotingInterval=${this.#intervalSeconds} ` +
          `TestingV3AuthVotingStartOffset=${validAfterSeconds % this.#intervalSeconds}`,
      );
    }
    const listsAll = (): boolean => [this.node.fingerprint, ...fingerprints].every((one) => this.#isListed(one));
    await daemon.waitUntil('a consensus with every relay', listsAll);
  }

  /** A consensus lists only relays that are Running. */
  #isListed(fingerprint: string): boolean {
    return this.node.readFile('cached-microdesc-consensus').includes(` ${toBase64(Buffer.from(fingerprint, 'hex'))} `);
  }
}

export function dirAuthorityLine(node: LabNode, address = LOOPBACK): string {
  const v3ident = /^fingerprint (\w+)$/m.exec(node.readFile('keys/authority_certificate'))?.[1];
  const { or, dir } = node.ports;
  return `DirAuthority ${node.daemon.name} orport=${or} no-v2 v3ident=${v3ident} ${address}:${dir} ${node.fingerprint}`;
}

function votingLines({ consensusParams, votingIntervalSeconds }: AuthoritySettings): string[] {
  return [
    'AuthoritativeDirectory 1',
    'V3AuthoritativeDirectory 1',
    `V3AuthVotingInterval ${votingIntervalSeconds}`,
    `TestingV3AuthInitialVotingInterval ${HOLD_SECONDS}`,
    ...['V3AuthVoteDelay', 'V3AuthDistDelay', 'TestingV3AuthInitialVoteDelay', 'TestingV3AuthInitialDistDelay'].map(
      (option) => `${option} ${DELAY_SECONDS}`,
    ),
    // Otherwise only the older and faster half would be Stable and Fast, and clients would shun the rest.
    'AuthDirVoteStableGuaranteeMinUptime 0',
    'AuthDirVoteStableGuaranteeMTBF 0',
    'AuthDirFastGuarantee 1',
    'TestingDirAuthVoteGuard *',
    'TestingDirAuthVoteHSDir *',
    ...consensusParams.map((param) => `ConsensusParams ${param}`),
  ];
}

/** Gives a node that has not started an authority's keys, and an identity. */
export async function makeAuthorityKeys({ daemon, ports }: LabNode, address = LOOPBACK): Promise<void> {
  const keys = join(daemon.dataDirectory, 'keys');
  mkdirSync(keys, { mode: 0o700 });
  const run = (program: 'tor' | 'tor-gencert', ...args: string[]): Promise<unknown> => {
    const running = promisify(execFile)(requireTorProgram(program), args, { cwd: keys });
    // An empty passphrase for tor-gencert, and an empty torrc for tor.
    running.child.stdin?.on('error', () => {}).end('\n');
    return running;
  };
  await Promise.all([
    run('tor-gencert', '--create-identity-key', '--passphrase-fd', '0', '-a', `${address}:${ports.dir}`),
    run(
      'tor',
      ...['--defaults-torrc', '/dev/null', '-f', '-', '--list-fingerprint', '--DisableNetwork', '1'],
      ...['--DataDirectory', daemon.dataDirectory, '--ORPort', `${LOOPBACK}:${ports.or}`, '--Address', LOOPBACK],
    ),
  ]);
}
