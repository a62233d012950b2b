import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { OperatorError } from '../../../shared/errors.ts';
import type { Lab } from '../lab.ts';
import { findProgram } from '../programs.ts';

// Hosts are 241.N.0.1 and 3fff:N::1. That is reserved space, which C tor and Ramson both take for public.

export interface Host {
  /** As others see it. No two hosts share a /16. */
  readonly ipv4: string;
  readonly ipv6: string | undefined;
}

/** A host with a network namespace of its own, so that a program there finds only that host's addresses. */
export class Machine {
  readonly #holder: ChildProcess;

  static async start(lab: Lab): Promise<Machine> {
    // `cat` keeps the namespace until its input ends, which it does however we die.
    const holder = spawn(tool('unshare'), ['--net', 'cat'], { stdio: ['pipe', 'pipe', 'inherit'] });
    const machine = lab.own(new Machine(holder));
    holder.stdin.on('error', () => {}).write('\n');
    await Promise.race([once(holder.stdout, 'data'), once(holder, 'exit')]);
    machine.run('ip link set lo up');
    return machine;
  }

  private constructor(holder: ChildProcess) {
    this.#holder = holder;
  }

  get pid(): number | undefined {
    return this.#holder.pid;
  }

  /** Put before a command, it runs that command here. */
  get wrapper(): string[] {
    return [tool('nsenter'), `--net=/proc/${this.pid}/ns/net`];
  }

  /** Each command is split at its spaces. */
  run(...commands: string[]): void {
    for (const command of commands) run(command, this.wrapper);
  }

  close(): void {
    this.#holder.kill();
  }
}

export interface OwnHost extends Host {
  readonly machine: Machine;
}

/** Makes our own network namespace the middle of a small internet, from which no route leads out. */
export class Internet {
  readonly #lab: Lab;
  #hostCount = 0;

  constructor(lab: Lab) {
    const interfaces = readFileSync('/proc/self/net/dev', 'latin1').match(/^\s*[^\s:]+(?=:)/gm) ?? [];
    if (interfaces.some((name) => name.trim() !== 'lo'))
      throw new OperatorError('A rehearsal needs a network namespace with only "lo". Start it with npm run rehearsal.');
    this.#lab = lab;
    run('ip link set lo up');
    run('sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1');
  }

  /** A host that shares our namespace. Whatever runs on it must bind its addresses. */
  addAddresses(): Host & { readonly ipv6: string } {
    const { ipv4, ipv6 } = this.#nextHost();
    run(`ip address add ${ipv4}/32 dev lo`);
    run(`ip address add ${ipv6}/128 dev lo nodad`);
    return { ipv4, ipv6 };
  }

  /** A server, with both addresses on its interface. */
  async addServer(): Promise<OwnHost> {
    const { n, ipv4, ipv6 } = this.#nextHost();
    const machine = await Machine.start(this.#lab);
    run(`ip link add name to${n} type veth peer name eth0 netns ${machine.pid}`);
    run(`ip address add 241.${n}.0.254/24 dev to${n}`);
    run(`ip address add 3fff:${n}::fe/64 dev to${n} nodad`);
    run(`ip link set to${n} up`);
    machine.run(
      `ip address add ${ipv4}/24 dev eth0`,
      `ip address add ${ipv6}/64 dev eth0 nodad`,
      'ip link set eth0 up',
      `ip route add default via 241.${n}.0.254`,
      `ip route add default via 3fff:${n}::fe`,
    );
    return { ipv4, ipv6, machine };
  }

  /** A server that can dial out over IPv6, but whose firewall drops IPv6 connections to it. */
  async addServerWithoutInboundIpv6(): Promise<OwnHost> {
    const host = await this.addServer();
    host.machine.run(
      'nft add table ip6 firewall',
      'nft add chain ip6 firewall input { type filter hook input priority 0 ; }',
      'nft add rule ip6 firewall input tcp flags & (syn|ack) == syn drop',
    );
    return host;
  }

  /** A host with only a private address, behind a router that forwards one port to it. */
  async addHostBehindNat(port: number): Promise<OwnHost> {
    const { ipv4, machine: router } = await this.addServer();
    const machine = await Machine.start(this.#lab);
    router.run(
      `ip link add name lan type veth peer name eth0 netns ${machine.pid}`,
      'ip address add 192.168.1.1/24 dev lan',
      'ip link set lan up',
      'sysctl -qw net.ipv4.ip_forward=1',
      'nft add table ip nat',
      'nft add chain ip nat leaving { type nat hook postrouting priority 100 ; }',
      'nft add rule ip nat leaving oifname eth0 masquerade',
      'nft add chain ip nat arriving { type nat hook prerouting priority -100 ; }',
      `nft add rule ip nat arriving iifname eth0 tcp dport ${port} dnat to 192.168.1.2`,
    );
    machine.run(
      'ip address add 192.168.1.2/24 dev eth0',
      'ip link set eth0 up',
      'ip route add default via 192.168.1.1',
    );
    return { ipv4, ipv6: undefined, machine };
  }

  #nextHost(): { n: number; ipv4: string; ipv6: string } {
    const n = ++this.#hostCount;
    return { n, ipv4: `241.${n}.0.1`, ipv6: `3fff:${n}::1` };
  }
}

function run(command: string, wrapper: readonly string[] = []): void {
  const [name = '', ...args] = command.split(' ');
  // nft would take a negative priority for an option.
  const [program = '', ...rest] = [...wrapper, tool(name), ...(name === 'nft' ? [args.join(' ')] : args)];
  execFileSync(program, rest);
}

function tool(name: string): string {
  const path = findProgram(name);
  if (!path) throw new OperatorError(`This needs "${name}" (on Debian: apt install iproute2 nftables procps).`);
  return path;
}
