// Runs in network and mount namespaces of its own, where names come from a hosts file and from nowhere else.
import { execFileSync, spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Lab } from '../../../dist/main/lab/lab.js';
import { LabNode } from '../../../dist/main/lab/lab-node.js';
import { requireTorProgram } from '../../../dist/main/lab/programs.js';
import { examine } from '../../../dist/main/operator/doctor/examine.js';
import { Configuration } from '../../../dist/main/operator/torrc/configuration.js';
import { Log } from '../../../dist/main/runtime/log.js';

const ID = 'A'.repeat(40);
const PORTS = ['SocksPort', 'HTTPTunnelPort', 'DNSPort', 'TransPort', 'NATDPort', 'MetricsPort'];
const LISTENERS = ['socks', 'httptunnel', 'dns', 'trans', 'natd', 'metrics'];
const lab = new Lab();
const hostsFile = join(lab.folder, 'hosts');
const setHosts = (ip) => writeFileSync(hostsFile, `::1 both.test six.test\n${ip} both.test word\n`);
const sourceOf = (text) => ({ torrc: { name: 'torrc', bytes: Buffer.from(`DisableNetwork 1\n${text}\n`) } });

async function verdicts(text) {
  const input = `${sourceOf(text).torrc.bytes}DataDirectory ${join(lab.folder, 'verify')}\n`;
  const args = ['--defaults-torrc', '/dev/null', '-f', '-', '--verify-config'];
  const tor = spawnSync(requireTorProgram('tor'), args, { input }).status === 0;
  return { text, tor, ramson: await Configuration.open(sourceOf(text), new Log()).then(Boolean, () => false) };
}

async function run(program, firstPort) {
  setHosts('127.0.0.5');
  const lines = PORTS.map((name, index) => `${name} ${index === 1 ? 'six' : 'both'}.test:${firstPort + index}`);
  const torrc = [...lines, `DirAuthority none orport=2 v3ident=${ID} 127.0.0.1:1 ${ID}`];
  // tor's own sandbox lets it look up nothing after it has started.
  if (program === 'ramson') torrc.push('Sandbox 1');
  const node = await LabNode.add(lab, program, { program, torrc, isObserved: true }, () => []);
  node.daemon.start();
  const controller = await node.controller();
  const ask = (command) =>
    controller.command(command).then(
      () => 'OK',
      ({ message }) => /\d{3}/.exec(message)[0],
    );
  const listeners = async () =>
    (await Promise.all(LISTENERS.map((kind) => controller.getInfo(`net/listeners/${kind}`)))).map((address) =>
      address.replace(/:\d+"$/, '"'),
    );
  const before = await listeners();
  setHosts('127.0.0.6');
  await ask('SIGNAL RELOAD');
  await node.daemon.waitForLog(/Opened Socks listener.* on 127\.0\.0\.6/);
  const answers = [];
  for (const command of [
    'SETCONF SocksPort=gone.test:9',
    'ADD_ONION NEW:BEST Port=80,both.test:8080 Port=81,six.test',
    'ADD_ONION NEW:BEST Port=80,gone.test:8080',
  ]) {
    answers.push(await ask(command));
  }
  const [shown] = await controller.command('GETCONF SocksPort');
  return { before, after: await listeners(), answers, shown: shown.replace(/:\d+$/, '') };
}

try {
  execFileSync('ip', ['link', 'set', 'lo', 'up']);
  setHosts('127.0.0.5');
  writeFileSync(join(lab.folder, 'nsswitch.conf'), 'passwd: files\ngroup: files\nhosts: files\n');
  for (const name of ['hosts', 'nsswitch.conf'])
    execFileSync('mount', ['--bind', join(lab.folder, name), `/etc/${name}`]);
  const checked = [];
  for (const text of JSON.parse(process.argv[2])) checked.push(await verdicts(text));
  const findings = await examine(
    sourceOf('SocksPort gone.test:1\nControlPort word:2\nTransPort 127.0.0.5:2'),
    { addresses: [] },
    false,
  );
  const problems = findings.filter(({ level }) => level === 'problem').map(({ message }) => message);
  console.log(JSON.stringify({ checked, problems, tor: await run('tor', 5000), ramson: await run('ramson', 5010) }));
} finally {
  await lab.close();
}
