import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { beforeAll, expect, test } from 'vitest';
import { connectLocally } from '../../src/main/lab/sockets.ts';
import { withoutOurOwn } from '../config/helpers.ts';
import { AUTHORITY } from '../config/torrc-cases.ts';
import { describeWithTor, useLab } from '../support/tor.ts';
import { commandsFor, DIFFERENCES } from './control-commands.ts';

/** Gives the function that asks, and returns a reply's lines as they were sent. */
async function attach(lab, port) {
  const socket = await connectLocally(port);
  lab.own({ close: () => socket.destroy() });
  const lines = createInterface({ input: socket })[Symbol.asyncIterator]();
  const ask = async (command) => {
    socket.write(`${command}\r\n`);
    const reply = [];
    for (let isData = false; ; ) {
      const { value: line, done } = await lines.next();
      if (done) throw new Error(`the connection closed at ${command}`);
      if (!isData && line.startsWith('650')) continue;
      reply.push(line);
      if (!isData && line[3] === ' ') return reply;
      isData = isData ? line !== '.' : line[3] === '+';
    }
  };
  await ask('AUTHENTICATE');
  return ask;
}

/** A refusal's words may differ, and so may whatever is random. */
const shapeOf = (line) =>
  line
    .replace(/^([45]\d\d.).*/, '$1')
    .replace(/ \(Ramson-.*\)/, '')
    .replace(/(ServiceID=|ED25519-V3:)\S+/, (_, key) => key)
    .replace(/127\.(19[2-9]|2\d\d)\.\d+\.\d+/, 'IPV4')
    .replace(/\[fe[89ab][\da-f:]+\]/, '[IPV6]')
    .replace(/[a-z2-7]{16}\.virtual/, 'NAME');

describeWithTor('the replies of the control port, beside those of tor', () => {
  const world = useLab();
  let programs = [];
  const onBoth = (action) => Promise.all(programs.map(action));

  beforeAll(async () => {
    const starting = ['ramson', 'tor'].map(async (program) => {
      const port = await world.lab.freePort();
      const torrc = [
        AUTHORITY,
        'DisableNetwork 1',
        `ControlPort ${port}`,
        'GeoIPFile /nowhere',
        'GeoIPv6File /nowhere',
      ];
      const daemon = world.lab.addDaemon({ name: program, program, torrc });
      daemon.start();
      await daemon.waitForLog(/Bootstrapped 0%/);
      return { daemon, port, torrc: readFileSync(daemon.torrcPath, 'utf8'), ask: await attach(world.lab, port) };
    });
    programs = await Promise.all(starting);
  });

  test('the same options and events are listed, with the same types', async () => {
    const [ours, theirs] = await onBoth(async ({ ask }) => ({
      options: withoutOurOwn((await ask('GETINFO config/names')).sort().join('\n')),
      events: (await ask('GETINFO events/names'))[0].split(/[= ]/).sort(),
    }));
    // The specification has these two, and tor's list of events leaves them out.
    expect(ours).toEqual({ ...theirs, events: [...theirs.events, 'PT_LOG', 'PT_STATUS'].sort() });
  });

  test('every command, with good and bad arguments, gets the same status and syntax', async () => {
    const names = commandsFor('TORRC');
    const [ours, theirs] = await onBoth(async ({ ask, torrc }) => {
      const replies = [];
      for (const [index, command] of commandsFor(torrc).entries()) {
        replies.push(`${JSON.stringify(names[index])} => ${(await ask(command)).map(shapeOf).join(' | ')}`);
      }
      return replies;
    });
    expect(ours).toEqual(theirs);
  });

  test('stem finds an unknown option where it looks for it', async () => {
    for (const { ask, torrc } of programs) {
      expect((await ask(`+LOADCONF\r\n${torrc}Blahblah 1\r\n.`))[0]).toMatch(
        /^552 Invalid config file: Failed to parse\/validate config: Unknown option 'Blahblah'\./,
      );
    }
  });

  test.each(Object.entries(DIFFERENCES))('%s is known to differ', async (command, statuses) => {
    expect(await onBoth(async ({ ask }) => (await ask(command))[0].slice(0, 3))).toEqual(statuses);
  });

  test('each goes dormant and wakes at a signal, and starts dormant where the other stopped so', async () => {
    const [ours, theirs] = programs;
    await onBoth(async ({ ask }) => {
      const services = (await ask('GETINFO onions/current')).join().match(/[a-z2-7]{56}/g) ?? [];
      for (const address of services) await ask(`DEL_ONION ${address}`);
    });
    expect(await ours.ask('SIGNAL DORMANT')).toEqual(await theirs.ask('SIGNAL DORMANT'));
    // tor's answer is about the ports that it predicts, which the signal leaves alone.
    const answers = await onBoth(async ({ ask }) => (await ask('GETINFO dormant'))[0]);
    expect(answers).toEqual(['250-dormant=1', '250-dormant=0']);
    await onBoth(async ({ daemon, port }) => {
      await daemon.waitForLog(/Going dormant because of controller request/);
      await daemon.stop();
      const from = daemon.log.length;
      daemon.start(daemon.program === 'tor' ? 'ramson' : 'tor');
      await daemon.waitForLog(/Bootstrapped 0%/, { from });
      await (await attach(world.lab, port))('SIGNAL ACTIVE');
      await daemon.waitForLog(/Tor is no longer dormant/, { from });
    });
  });

  test('Ramson has caught no bug', () => {
    expect(world.lab.daemons.find(({ name }) => name === 'ramson').log.join('\n')).not.toContain('Bug:');
  });
});
