import { expect, test } from 'vitest';
import { useMachine } from './machine.ts';
import { blockOf, describePackage, eventually, useTestnet } from './support.ts';

const RELAY_PAGE = 'docs/running-a-relay.md';
const RUNNING = `systemctl list-units --plain --no-legend --state=active 'ramson*.service' | cut -d ' ' -f 1`;

// Each test goes on from the one before.
describePackage('the service, on a Debian with nothing else', () => {
  const network = useTestnet();
  const world = useMachine();
  const sh = (script) => world.machine.sh(script);
  const pid = (unit = 'ramson') => world.machine.show(unit, 'MainPID');
  const log = async () =>
    sh(`journalctl -o cat _SYSTEMD_INVOCATION_ID=${await world.machine.show('ramson', 'InvocationID')}`);
  let fingerprint: string;
  let identity: string;

  test('installing needs no tor, Node or compiler, and starts nothing', async () => {
    await world.machine.follow(blockOf('docs/install.md', /^npm run package/), 'older');
    expect(await sh('type -p tor node npm cc gcc || true')).toBe('');
    expect(await sh('ramson --version')).toMatch(/with Node 24\..* with its C kernel/);
    expect(await sh(RUNNING)).toBe('');
    expect(await sh('systemctl is-enabled ramson || true')).toBe('disabled');
    expect(await sh('stat -c "%U %a" /var/lib/tor; ls -A /var/lib/tor')).toBe('debian-tor 2700');
    await expect(sh('ramson status')).rejects.toThrow('It is not running: nothing listens at /run/tor/control.');
  });

  test('a first relay starts, is reached on its low port, and is listed', async () => {
    const { machine } = world;
    await machine.write('/etc/tor/private-network', network.lines);
    await machine.write('/etc/tor/torrc', `${blockOf(RELAY_PAGE, 'ORPort 443')}%include /etc/tor/private-network\n`);
    expect(await sh(blockOf(RELAY_PAGE, 'sudo ramson doctor'))).toContain('0 problems');
    await sh(blockOf(RELAY_PAGE, 'enable --now ramson\n'));
    ({ fingerprint } = (await machine.whenListed()).relay);
    identity = await machine.identityIn('/var/lib/tor');
    expect(await log()).toContain('ORPort 127.0.0.1:443 is reachable from the outside');
    expect(await sh(`stat -c %U /proc/${await pid()}`)).toBe('debian-tor');
    expect(await sh(`exec 2>&1; ${blockOf(RELAY_PAGE, '--key-expiration')}`)).toContain('signing-cert-expiry');
    await expect(sh('sudo -u nobody ramson status')).rejects.toThrow(/permission denied\. Try it with sudo/);
  });

  test('a family of instances runs beside it', async () => {
    const family = blockOf(RELAY_PAGE, '--keygen-family');
    await sh(family.replace('ExitRelay 0', '$&\n%include /etc/tor/private-network'));
    const { relay } = await world.machine.whenListed('--instance relay2');
    expect(relay.nickname).toBe('MyRelay2');
    expect(await sh(`stat -c %U /proc/${await pid('ramson@relay2')}`)).toBe('_tor-relay2');
    await sh(blockOf(RELAY_PAGE, '/etc/tor/family'));
    expect(await sh('cat /etc/tor/family')).toContain(`MyFamily ${relay.fingerprint}`);
    await sh('systemctl stop ramson@relay1 ramson@relay3 ramson@relay4');
    for (const name of ['default', '../x', "''", 'a'.repeat(28)]) {
      await expect(sh(`ramson-instance-create ${name}`)).rejects.toThrow('A name has');
    }
  });

  test('an upgrade restarts what was running on the new Node, with the same keys', async () => {
    const before = [await pid(), await pid('ramson@relay2')];
    expect(await world.machine.follow(blockOf('docs/install.md', 'git pull'))).toMatch(/with Node 26\..* with its C/);
    expect(await sh(RUNNING)).toBe('ramson.service\nramson@relay2.service');
    for (const now of [await pid(), await pid('ramson@relay2')]) {
      expect(before).not.toContain(now);
      expect(await sh(`/proc/${now}/exe --version`)).toMatch(/^v26\./);
    }
    expect((await world.machine.whenListed()).relay.fingerprint).toBe(fingerprint);
    expect(await sh('dpkg --verify ramson')).toBe('');
  });

  test('the manual page and completion are there', async () => {
    expect(await sh('MANWIDTH=100 man ramson')).toMatch(/^ +ORPort ports$/m);
    expect(await sh('man ramson-instance-create')).toContain('/var/lib/tor-instances/NAME');
    const complete = `set +e; . /usr/share/bash-completion/bash_completion; __load_completion ramson
      COMP_WORDS=(ramson status --instance ''); COMP_CWORD=3; _ramson ramson '' --instance; echo "\${COMPREPLY[@]}"`;
    expect(await sh(complete)).toBe('relay1 relay2 relay3 relay4');
  });

  test('a reload takes a new torrc in the same process, and survives a bad one', async () => {
    const before = await pid();
    await sh(
      'echo "ContactInfo new@example.org\nLog notice file /var/log/tor/log" >>/etc/tor/torrc; systemctl reload ramson',
    );
    await eventually(() => sh('test -e /var/log/tor/log'));
    await sh('cp /etc/tor/torrc good; echo "Blahblah 1" >>/etc/tor/torrc; systemctl reload ramson');
    await eventually(() => sh('grep Blahblah /var/log/tor/log'));
    await sh('head -n -2 good >/etc/tor/torrc; systemctl reload ramson');
    expect((await world.machine.whenListed()).pid).toBe(Number(before));
  });

  test('Sandbox 1 confines every thread under the unit, link threads too, and a reload still works', async () => {
    // A worker may end while the threads are being read.
    const filters = () =>
      eventually(async () => sh(`grep -h Seccomp_filters /proc/${await pid()}/task/*/status | cut -f 2 | sort -u`));
    const ofTheUnit = Number(await filters());
    await sh('echo "Sandbox 1\nLinkThreads 2" >>/etc/tor/torrc; systemctl restart ramson');
    const { threads, links } = await world.machine.whenListed();
    expect(threads.map(({ name }) => name)).toEqual(['main', 'link-1', 'link-2', 'workers']);
    expect(links.used).toBeGreaterThan(0);
    expect(Number(await filters())).toBeGreaterThan(ofTheUnit);
    expect(await log()).toContain('Sandbox is active on every thread: no tracing, no new programs, no files beyond');
    await sh('sed -i s/MyRelay/Renamed/ /etc/tor/torrc; systemctl reload ramson');
    await eventually(async () => expect(await sh('ramson status')).toMatch(/^Renamed is well/));
    expect(await log()).not.toMatch(/Sandbox:|EACCES|EPERM/);
  });

  test('status gives up on a relay that hangs', async () => {
    await sh(`kill -STOP ${await pid()}`);
    await expect(sh('ramson status')).rejects.toThrow('/run/tor/control has not answered for 10 s.');
    await sh(`kill -CONT ${await pid()}`);
  });

  test('the watchdog is fed, and restarts a relay that hangs', async () => {
    await world.machine.write('/etc/systemd/system/ramson.service.d/quick.conf', '[Service]\nWatchdogSec=20\n');
    await sh('systemctl daemon-reload; systemctl restart ramson');
    const before = await pid();
    await sh('sleep 30');
    expect(await pid()).toBe(before);
    await sh(`kill -STOP ${before}`);
    await eventually(async () => expect(['0', before]).not.toContain(await pid()));
    expect(await sh('journalctl -u ramson')).toContain('Watchdog timeout');
    expect((await world.machine.whenListed()).relay.fingerprint).toBe(fingerprint);
  });

  test('no relay has caught a bug of its own', async () => {
    expect(await sh(`journalctl -o cat -u 'ramson*' | grep -E 'Bug|^\\s+at ' || true`)).toBe('');
  });

  test('purging stops the relays and keeps their keys', async () => {
    const instance = await world.machine.identityIn('/var/lib/tor-instances/relay2');
    await sh(blockOf('docs/install.md', 'apt purge'));
    expect(await sh(RUNNING)).toBe('');
    expect(await sh(`find /usr /etc/default /etc/systemd/system/*.wants -name '*ramson*'`)).toBe('');
    expect(await world.machine.identityIn('/var/lib/tor')).toBe(identity);
    expect(await world.machine.identityIn('/var/lib/tor-instances/relay2')).toBe(instance);
    expect(await sh('cat /etc/tor/torrc')).toContain('ORPort 443');
  });
});
