import type { TestnetNode, TestnetOptions } from './api.ts';
import type { Layout } from './folder.ts';
import type { Size } from './options.ts';
import type { PortBlocks } from './port-blocks.ts';

/** `hidden` is where a relay listens while a forwarder has its ORPort. */
type PortUse = keyof TestnetNode['ports'] | 'hidden';

export interface NodePlan extends Pick<TestnetNode, 'name' | 'role'> {
  readonly ports: Partial<Record<PortUse, number>>;
}

export interface Plan {
  readonly authority: NodePlan;
  /** The exits come last. */
  readonly relays: readonly NodePlan[];
  readonly client: NodePlan;
  readonly layout: Layout;
}

/** Names the nodes and finds their ports: those of the `earlier` run, where they are still free. */
export async function makePlan(
  size: Size,
  options: TestnetOptions,
  deps: { readonly blocks: PortBlocks; readonly earlier: Layout | undefined; readonly hasLines: boolean },
): Promise<Plan> {
  const node = (role: NodePlan['role'], name: string = role): NodePlan => ({ name, role, ports: {} });
  const numbered = (role: NodePlan['role'], length: number): NodePlan[] =>
    Array.from({ length }, (_, index) => node(role, `${role}${index + 1}`));
  const [authority, client] = [node('authority'), node('client')];
  const relays = [...numbered('relay', size.relays - size.exits), ...numbered('exit', size.exits)];
  if (options.socksPort !== undefined) client.ports.socks = options.socksPort;

  const wanted = [authority, ...relays, client].flatMap(({ name, role, ports }) => {
    const needs: Record<PortUse, boolean | undefined> = {
      or: role !== 'client',
      hidden: role !== 'client' && deps.hasLines,
      dir: role === 'authority',
      socks: role === 'client' && options.socksPort === undefined,
      control: options.controlPorts,
      metrics: options.metricsPorts,
    };
    const uses = (Object.keys(needs) as PortUse[]).filter((use) => needs[use]);
    return uses.map((use) => ({ key: `${name}.${use}`, ports, use }));
  });
  const chosen: Record<string, number> = {};
  // All of these first, so that no new port is one that a later node had.
  for (const { key } of wanted) {
    const port = deps.earlier?.ports[key];
    if (port !== undefined && (await deps.blocks.retake(port))) chosen[key] = port;
  }
  for (const { key, ports, use } of wanted) {
    chosen[key] ??= await deps.blocks.take();
    ports[use] = chosen[key];
  }
  return { authority, relays, client, layout: { ...size, ports: chosen } };
}
