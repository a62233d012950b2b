import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { describeWithTools } from '../../support/tools.ts';
import { useNetwork, waitUntil } from '../../support/tor.ts';
import { RELAYS, startBridge } from '../bridge-support.ts';
import { ask, withoutNumbers } from '../control-documents.ts';

const PROGRAMS = ['ramson', 'tor'];
const DEAD = 'A'.repeat(40);

/** It serves either side, and connects nothing. */
const TRANSPORT = String.raw`#!/bin/sh
echo 'VERSION 1'
cat <<'END'
LOG SEVERITY=notice MESSAGE=said-plain
LOG SEVERITY=loud MESSAGE=said-badly
LOG MESSAGE=said-without-severity
LOG SEVERITY=notice MESSAGE="said-unfinished
LOG SEVERITY=notice MESSAGE="said-quoted \"it's\"\r\n650 OK" PT=other
STATUS TRANSPORT=fake CONNECT=Success
END
if [ -n "$TOR_PT_CLIENT_TRANSPORTS" ]; then printf 'CMETHOD fake socks5 127.0.0.1:%s\nCMETHODS DONE\n' "$1"
else printf 'SMETHOD fake 127.0.0.1:%s\nSMETHODS DONE\n' "$1"; fi
read -r _
`;

describeWithTools(['tor', 'obfs4proxy'], "bridges and transports on the control port, beside tor's", () => {
  const world = useNetwork({ authority: 'ramson', relays: RELAYS });
  const onBoth = (action) => Promise.all(PROGRAMS.map(action));

  test.each(['client', 'server'])('a %s transport is announced alike, and heard where tor logs it', async (side) => {
    const path = join(world.lab.folder, `${side}-transport`);
    writeFileSync(path, TRANSPORT, { mode: 0o755 });
    const [port, bridgePort] = [await world.lab.freePort(), await world.lab.freePort()];
    const settings = {
      client: `ClientTransportPlugin="fake exec ${path} ${port}" UseBridges=1 Bridge="fake 127.0.0.1:${bridgePort}"`,
      server: `ServerTransportPlugin="fake exec ${path} ${port}"`,
    };
    const [ours, theirs] = await onBoth(async (program) => {
      const torrc = side === 'server' ? ['BridgeRelay 1', 'PublishServerDescriptor 0', 'ExtORPort auto'] : [];
      const launch = side === 'server' ? 'launchRelay' : 'launchClient';
      const node = await world.network[launch](side + program, { program, isObserved: true, torrc });
      const controller = await node.controller();
      await controller.subscribe('TRANSPORT_LAUNCHED', ...(program === 'ramson' ? ['PT_LOG', 'PT_STATUS'] : []));
      await controller.command(`SETCONF ${settings[side]}`);
      await controller.waitForEvent(/^TRANSPORT_LAUNCHED/);
      await node.daemon.stop();
      return { events: controller.events, log: node.daemon.log.join('\n') };
    });
    expect(theirs.events).toEqual([`TRANSPORT_LAUNCHED ${side} fake 127.0.0.1 ${port}`]);
    expect(theirs.log.match(/(?<=\[notice\] Managed proxy \S+ )said-\S+/g)).toEqual(['said-plain', 'said-quoted']);
    expect(ours.events).toEqual([
      `PT_LOG PT=${path} SEVERITY=notice MESSAGE=said-plain`,
      String.raw`PT_LOG PT=${path} SEVERITY=notice MESSAGE="said-quoted \"it\'s\"\r\n650 OK"`,
      `PT_STATUS PT=${path} TRANSPORT=fake CONNECT=Success`,
      ...theirs.events,
    ]);
  });

  test("both clients give the same account of a bridge's descriptor, and of a bridge that is down", async () => {
    const { node: bridge } = await startBridge(world, 'bridge');
    const id = bridge.fingerprint;
    const lines = `Bridge="127.0.0.1:${bridge.ports.or} ${id}" Bridge="127.0.0.1:${await world.lab.freePort()} ${DEAD}"`;
    const [ours, theirs] = await onBoth(async (program) => {
      const spec = { program, isObserved: true, torrc: ['DisableNetwork 1'] };
      const controller = await (await world.network.launchClient(`user${program}`, spec)).controller();
      await controller.subscribe('NEWDESC');
      await controller.command(`SETCONF DisableNetwork=0 UseBridges=1 ${lines}`);
      const seen = { event: await controller.waitForEvent(/^NEWDESC/) };
      const get = (key) => ask(controller, key);
      await waitUntil('an attempt', async () => /attempts [1-9]/.test(await get(`downloads/bridge/${DEAD}`)));
      await waitUntil('a consensus', async () => (await get('status/enough-dir-info')) === '1');
      seen.bridges = (await get('downloads/bridge/bridges')).split('\n').sort();
      for (const one of [id, DEAD, 'B'.repeat(40)]) seen[one] = withoutNumbers(await get(`downloads/bridge/${one}`));
      for (const key of [`desc/id/${id}`, 'desc/name/bridge', `dir/server/fp/${id}`, 'ns/purpose/bridge'])
        seen[key] = (await get(key)).split(' ', 2);
      seen.annotations = withoutNumbers(await get(`desc-annotations/id/${id}`));
      return seen;
    });
    expect(ours).toEqual(theirs);
    expect(ours).toMatchObject({ bridges: [id, DEAD].sort(), 'desc/name/bridge': ['router', 'bridge'] });
  });
});
