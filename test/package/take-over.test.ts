import { expect, test } from 'vitest';
import { useMachine } from './machine.ts';
import { blockOf, describePackage, eventually, useTestnet } from './support.ts';

const MOVING_PAGE = 'docs/moving-from-tor.md';
const KEEP_TORRC = '-o Dpkg::Options::=--force-confold';

// Each test goes on from the one before.
describePackage("taking over from Debian's tor", () => {
  // In so small a network C tor's self-test may never end, so it is skipped as it is in the lab.
  const network = useTestnet({ isAssumedReachable: true });
  const world = useMachine();
  const sh = (script) => world.machine.sh(script);
  const identities = {};

  /** The relay is well and listed, is run by that program, and has the identity that tor made. */
  async function expectRunBy(program, instance) {
    const folder = instance ? `/var/lib/tor-instances/${instance}` : '/var/lib/tor';
    const { version, relay, pid } = await world.machine.whenListed(instance ? `--instance ${instance}` : '');
    const unit = instance ? `${program}@${instance}` : { tor: 'tor@default', ramson: 'ramson' }[program];
    expect(version.includes('Ramson')).toBe(program === 'ramson');
    expect(await world.machine.show(unit, 'MainPID')).toBe(String(pid));
    expect(`${relay.nickname} ${relay.fingerprint}\n${await world.machine.identityIn(folder)}`).toBe(
      identities[folder],
    );
    return pid;
  }

  async function noteIdentity(folder) {
    const fingerprint = await eventually(() => sh(`cat ${folder}/fingerprint`));
    identities[folder] = `${fingerprint}\n${await world.machine.identityIn(folder)}`;
  }

  test("the README's commands keep the identity", async () => {
    // tor starts as it is installed, so its torrc must name the private network by then.
    const torrc = `Nickname elm\nORPort 9001\nExitRelay 0\nLog notice file /var/log/tor/log\n${network.lines}`;
    await world.machine.write('/etc/tor/torrc', torrc);
    await sh(`apt-get install ${KEEP_TORRC} tor logrotate; systemctl is-active tor@default`);
    await noteIdentity('/var/lib/tor');
    const output = await world.machine.follow(blockOf('README.md', 'npm run package'));
    expect(output).toContain(`fingerprint is ${identities['/var/lib/tor'].split(/\s/)[1]}`);
    await expectRunBy('ramson');
    expect(await sh('ls -d /root/.tor /var/lib/tor/.tor 2>/dev/null || true')).toBe('');
  });

  test("tor's log rotation reopens Ramson's log", async () => {
    await sh('logrotate --force /etc/logrotate.d/tor; test -s /var/log/tor/log.1');
    await eventually(() => sh('test -s /var/log/tor/log'));
  });

  test("neither an upgrade of tor's package nor a reboot gives the relay back to tor", async () => {
    const pid = await expectRunBy('ramson');
    await sh(`apt-get install --reinstall ${KEEP_TORRC} tor`);
    expect(await expectRunBy('ramson')).toBe(pid);
    await world.machine.halt();
    await world.machine.boot();
    await expectRunBy('ramson');
  });

  test('it goes back to tor, and over again', async () => {
    await sh(blockOf(MOVING_PAGE, 'unmask'));
    await expectRunBy('tor');
    await sh(blockOf(MOVING_PAGE, 'keys-backup'));
    await expectRunBy('ramson');
  });

  test('so does an instance that tor made', async () => {
    const forInstance = (block) =>
      block
        .match(/^sudo systemctl.*\n/gm)
        .join('')
        .replaceAll('@default', '@oak')
        .replaceAll(/ramson$/gm, 'ramson@oak');
    await sh('tor-instance-create oak');
    await world.machine.write(
      '/etc/tor/instances/oak/torrc',
      `Nickname oak\nORPort 9002\nExitRelay 0\n${network.lines}`,
    );
    await sh('systemctl start tor@oak');
    await noteIdentity('/var/lib/tor-instances/oak');
    await sh(forInstance(blockOf(MOVING_PAGE, 'keys-backup')));
    await expectRunBy('ramson', 'oak');
    await sh(forInstance(blockOf(MOVING_PAGE, 'unmask')));
    await expectRunBy('tor', 'oak');
  });

  test("Ramson outlives the removal of tor's package", async () => {
    await sh('apt-get remove tor; systemctl restart ramson');
    await expectRunBy('ramson');
  });
});
