import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { connectLocally } from '../../../src/main/lab/sockets.ts';
import { describeWithTor, download, MIB, useNetwork, waitUntil } from '../../support/tor.ts';
import { ask, post } from '../control-documents.ts';

const PROGRAMS = ['ramson', 'tor'];

describeWithTor('dormant mode and the control port on a network, beside tor', () => {
  const world = useNetwork({
    relays: {
      ramson: { program: 'ramson', isObserved: true, torrc: ['DownloadExtraInfo 1'] },
      tor: { program: 'tor', torrc: ['DownloadExtraInfo 1'] },
      exit: { program: 'tor', isExit: true },
    },
    votingIntervalSeconds: 10,
  });
  const { node } = world;
  const onBoth = (action) => Promise.all(PROGRAMS.map(action));
  const other = (program) => PROGRAMS.find((name) => name !== program);

  test.each(PROGRAMS)('an unused %s client fetches no consensus, until a request wakes it', async (program) => {
    const client = await world.network.addClient(`sleepy${program}`, { program, isObserved: true });
    const [controller, witness] = [await client.controller(), await node('tor').controller()];
    const heldBy = (one) => one.getInfo('consensus/valid-after');
    const passConsensuses = async (count) => {
      const seen = new Set();
      await waitUntil('new consensuses', async () => seen.add(await heldBy(witness)).size > count);
    };
    // tor looks at its time-out only every five minutes.
    await controller.command(program === 'tor' ? 'SIGNAL DORMANT' : 'SETCONF DormantClientTimeout=1');
    await client.daemon.waitForLog(/becoming dormant|Going dormant/);
    await controller.command('RESETCONF DormantClientTimeout');
    await passConsensuses(1);
    const held = await heldBy(controller);
    await passConsensuses(3);
    expect(await heldBy(controller)).toBe(held);
    const stream = await client.dial(world.server);
    await download(stream, MIB);
    stream.destroy();
    await client.daemon.waitForLog(/Tor is no longer dormant/);
    await waitUntil('a new consensus', async () => (await heldBy(controller)) !== held);
    await client.daemon.stop();
  });

  test.each(PROGRAMS)('%s bootstraps under DormantOnFirstStartup only once it is used', async (program) => {
    const torrc = ['DormantOnFirstStartup 1'];
    const client = await world.network.launchClient(`fresh${program}`, { program, isObserved: true, torrc });
    const controller = await client.controller();
    await controller.subscribe('BW');
    await waitUntil('three seconds', () => controller.events.length >= 3);
    expect([await controller.getInfo('orconn-status'), client.readFile('cached-certs')]).toEqual(['', '']);
    (await connectLocally(client.ports.socks)).destroy();
    await client.daemon.waitForLog(/Bootstrapped 100%/);
    await client.daemon.stop();
  });

  test('each extends a circuit to an unlisted relay that was posted, and the other finds it in the cache', async () => {
    const hidden = await world.network.launchRelay('hidden', { program: 'tor', torrc: ['PublishServerDescriptor 0'] });
    const text = await waitUntil('its descriptor', async () =>
      (await hidden.controller()).getInfo('dir/server/authority').catch(() => undefined),
    );
    await onBoth(async (program) => {
      const torrc = ['UseMicrodescriptors 0'];
      const client = await world.network.addClient(`poster${program}`, { program, isObserved: true, torrc });
      expect(await post(await client.controller(), 'purpose=controller cache=yes', text)).toBe('OK');
      await client.buildCircuit([node('ramson'), hidden, node('exit')]);
      await client.daemon.stop();
      client.daemon.start(other(program));
      const controller = await client.controller();
      const keys = [`desc/id/${hidden.fingerprint}`, `desc-annotations/id/${hidden.fingerprint}`];
      const answers = await Promise.all(keys.map((key) => ask(controller, key)));
      expect(answers.map((answer) => answer.trim())).toEqual([text.trim(), '@source controller\n@purpose controller']);
      expect(await ask(controller, `desc-annotations/id/${node('exit').fingerprint}`)).toMatch(/^@downloaded-at /);
      await client.daemon.stop();
    });
  });

  test('both give the extra-info that they fetched, announce a new descriptor, and count its download', async () => {
    const exit = await node('exit').controller();
    await onBoth(async (name) => (await node(name).controller()).subscribe('NEWDESC', 'CONN_BW'));
    await exit.command('SETCONF ContactInfo=changed@lab.invalid');
    const [ours, theirs] = await onBoth(async (name) => {
      const controller = await node(name).controller();
      await controller.waitForEvent(new RegExp(`^NEWDESC .*\\$${node('exit').fingerprint}~exit`));
      await controller.waitForEvent(/^CONN_BW ID=\d+ TYPE=DIR READ=[1-9]\d* WRITTEN=\d+$/);
      const digest = await waitUntil('the new descriptor', async () =>
        /extra-info-digest (\S+).*changed@/s.exec(await controller.getInfo('desc/name/exit'))?.at(1),
      );
      return waitUntil('its extra-info', () =>
        controller.getInfo(`extra-info/digest/${digest}`).catch(() => undefined),
      );
    });
    expect([ours, ours.split(' ', 2)]).toEqual([theirs, ['extra-info', 'exit']]);
  });

  test('each reads the idle minutes that the other stored', async () => {
    await onBoth(async (program) => {
      const torrc = ['DisableNetwork 1', 'DormantClientTimeout 40 minutes'];
      const client = await world.network.launchClient(`idle${program}`, { program, isObserved: true, torrc });
      const { daemon } = client;
      await client.controller();
      await daemon.stop();
      writeFileSync(join(daemon.dataDirectory, 'state'), 'Dormant 0\nMinutesSinceUserActivity 30\n');
      daemon.start();
      await (await client.controller()).getInfo('version');
      await daemon.stop();
      expect(client.readFile('state')).toMatch(/^MinutesSinceUserActivity 3[01]$/m);
      daemon.configure(['DormantClientTimeout 20 minutes']);
      daemon.start(other(program));
      await daemon.waitForLog(/No user activity in a long time: becoming dormant/);
      await daemon.stop();
    });
  });
});
