import { chmodSync, readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { runBench } from '../../src/main/cli/bench.ts';
import { chooseContenders } from '../../src/main/cli/contender-flags.ts';
import { runStress } from '../../src/main/cli/stress.ts';
import { CONTENDERS } from '../../src/main/lab/bench/workload.ts';
import { formatCommand, parseCommand } from '../../src/main/lab/contenders/command.ts';
import { nodeSpecOf } from '../../src/main/lab/contenders/contender.ts';
import { requireSupport, Unsupported, unlessRefused } from '../../src/main/lab/contenders/support.ts';
import { trialStart } from '../../src/main/lab/contenders/trial-start.ts';
import { Lab } from '../../src/main/lab/lab.ts';
import { descendsFrom } from '../../src/main/lab/processes.ts';
import { scratch } from '../config/helpers.ts';

const choose = (flags) => chooseContenders(flags, CONTENDERS, ['ramson', 'tor']);
const script = (text) => choose({ program: [`mine=${formatCommand(['/bin/sh', '-c', text])}`] }).contenders[0];

function daemonOf(contender) {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  const daemon = lab.addDaemon({ ...contender, name: contender.nickname, torrc: ['DisableNetwork 1'] });
  daemon.start();
  return daemon;
}

test.each([
  ['/bin/sh  a\tb ', ['a', 'b']],
  [`/bin/sh "a b" 'c "d"' e\\ f`, ['a b', 'c "d"', 'e f']],
  [`/bin/sh "" a"b"'c' "\\"\\n" '$x;' --y=1`, ['', 'abc', '"\\n', '$x;', '--y=1']],
  [`/bin/sh "it's"`, ["it's"]],
])('the command %s has the arguments %j, and is shown as it could be typed', (text, args) => {
  expect(parseCommand(text)).toEqual(['/bin/sh', ...args]);
  expect(parseCommand(formatCommand(parseCommand(text)))).toEqual(['/bin/sh', ...args]);
});

test.each([
  [{}, ['ramson', 'tor'], 'tor'],
  [{ only: ['ramson', 'ramson'] }, ['ramson'], undefined],
  [{ program: ['b=sh', '__proto__=sh'] }, ['b', '__proto__'], 'b'],
  [{ program: ['a=sh', 'my tor = sh'], baseline: 'my tor' }, ['a', 'my tor'], 'my tor'],
  [{ program: ['a=sh'], baseline: 'torVanilla' }, ['torVanilla', 'a'], 'torVanilla'],
  [{ program: ['a=sh', 'b=sh'], only: ['b', 'tor'] }, ['b', 'tor'], 'tor'],
])('%j runs %j against %s', (flags, names, baseline) => {
  const field = choose(flags);
  expect([field.contenders.map(({ name }) => name), field.baseline]).toEqual([names, baseline]);
});

test("each program gets its own lines, below the workload's and beside the lab's Log", () => {
  const torrc = [
    'a=NumCPUs 3',
    'a=ProtocolWarnings 1',
    'a=Log info file /dev/null',
    'a=NewOption x=y',
    'tor=/ExitPolicy',
  ];
  const { contenders } = choose({ program: ['a=sh', 'tor=sh'], torrc });
  expect(contenders.map((one) => nodeSpecOf(one, ['ProtocolWarnings 0'], ['NumCPUs 1']).torrc)).toEqual([
    ['ProtocolWarnings 1', 'Log info file /dev/null', 'NewOption x=y', 'Log notice stdout', 'NumCPUs 1'],
    ['/ExitPolicy', 'ProtocolWarnings 0', 'NumCPUs 1'],
  ]);
});

const OUTSIDE = 'could lead off the loopback network';

test.each([
  [{ program: ['sh'] }, '--program "sh": it must be NAME=COMMAND.'],
  [{ program: [' =sh'] }, 'must be NAME=COMMAND'],
  [{ program: ['a='] }, 'the command is empty'],
  [{ program: ['a=sh', 'a =sh'] }, 'two programs are named "a"'],
  [{ program: ['a,b=sh'] }, 'cannot hold a comma'],
  [{ program: ['a\u001b[2J=sh'] }, 'control characters'],
  [{ program: [`${'a'.repeat(65)}=sh`] }, 'at most 64'],
  [{ program: ['a=no-such-relay'] }, 'no program "no-such-relay" in PATH'],
  [{ program: ['a=./no-such-relay'] }, 'there is no file'],
  [{ program: ['a=/bin/'] }, 'not executable'],
  [{ program: ['a=/etc/passwd'] }, 'not executable'],
  [{ program: ['a=sh "b'] }, 'a " is not closed'],
  [{ program: ['a=sh b\\'] }, 'ends with a backslash'],
  [{ program: ['a=sh > log'] }, 'no shell runs the command'],
  [{ program: ['a=X=1 sh'] }, 'write "env X=1 ..."'],
  [{ program: ['a=sh --DirAuthority x'] }, OUTSIDE],
  [{ program: ['a=sh /dirauth'] }, OUTSIDE],
  [{ program: ['a=sh --public-network'] }, 'never join the public network'],
  [{ only: ['constructor'] }, '--only: "constructor" is not one of: ramson,'],
  [{ baseline: 'x' }, '--baseline: "x" is not one of'],
  [{ only: ['ramson'], baseline: 'tor' }, '--only leaves out "tor"'],
  [{ torrc: ['NumCPUs 1'] }, 'must be NAME=LINE'],
  [{ torrc: ['x=NumCPUs 1'] }, '"x" is not one of'],
  [{ torrc: ['tor=NumCPUs=1'] }, 'an option, a space and its value'],
  [{ torrc: ['tor=NumCPUs 1\nUseBridges 1'] }, 'one line at a time'],
  [{ torrc: ['tor=NumCPUs 1\\'] }, 'one line at a time'],
  [{ torrc: ['tor=%include x'] }, '%include is not taken'],
  ...[
    '+DirAuthority x',
    '/DirAuthority',
    'dirserver x',
    'DirA x',
    'FallbackDir x',
    'Socks5Proxy x',
    'ResolvConf x',
  ].map((line) => [{ torrc: [`tor=${line}`] }, OUTSIDE]),
  [{ torrc: ['tor=__ORPort 1'] }, 'ORPort is chosen for each process'],
])('%j is refused: %s', (flags, message) => {
  expect(() => choose(flags)).toThrow(message);
});

test.each([
  [runBench, ['mixed', '--bandwidth', '10MBits'], 'mixed cannot run: its load of 79 MBits a second does not fit'],
  [runBench, ['ntor', '--compare', '/no/such.json'], '--compare: cannot read /no/such.json'],
  [runStress, ['--compare', '/no/such.json', '--no-compare'], '--compare: cannot read /no/such.json'],
  [runStress, ['--torrc', 'a=MaxMemInQueues 1 GB'], 'follows from --limits'],
  [runStress, ['--link-threads', '2'], '--link-threads is for this Ramson'],
])('%o refuses %j before any process starts', async (run, args, message) => {
  const path = scratch({ relay: (path) => `#!/bin/sh\necho started > ${path('mark')}\n`, mark: '' });
  chmodSync(path('relay'), 0o755);
  await expect(run([...args, '--program', `a=${path('relay')}`, '--out', path('out')])).rejects.toThrow(message);
  expect(readFileSync(path('mark'), 'utf8')).toBe('');
});

test('a program that exits at once fails its trial start, with its own words', async () => {
  await expect(trialStart(script('echo no licence >&2; exit 3'), 90)).rejects.toThrow(
    'it ended (3) before it was a working relay, and said "no licence"',
  );
});

test('a program that hangs is given up', async () => {
  await expect(trialStart(script('sleep 600'), 0.1)).rejects.toThrow('not a working relay after 0.1 s');
});

test("a script's child is the one that is measured, and ends with it", async () => {
  const daemon = daemonOf(script('sleep 600 & echo $! > "$(dirname "$1")/pid"; echo child $!; wait'));
  const child = Number((await daemon.waitForLog(/^child /)).split(' ')[1]);
  expect([daemon.pid, descendsFrom(child, process.pid)]).toEqual([child, true]);
  // The child holds the output open, so this would not resolve while it lived.
  expect(await daemon.stop()).toBe('SIGTERM');
});

test('a PidFile that names some other process is not believed', async () => {
  const daemon = daemonOf(script('echo $PPID > "$(dirname "$1")/pid"; echo self $$; exec sleep 600'));
  const line = await daemon.waitForLog(/^self /);
  expect(line).toBe(`self ${daemon.pid}`);
});

test.each([
  ['echo no exits here; exit 1', true],
  ['kill -KILL $$', false],
  ['echo Could not bind; exit 1', false],
])('a start that ends in "%s" counts as not supported: %s', async (text, expected) => {
  const contender = script(text);
  const error = await unlessRefused([contender], daemonOf(contender).waitForLog(/never/)).catch((error) => error);
  expect([error instanceof Error, error instanceof Unsupported]).toEqual([true, expected]);
});

test.each([
  [{ protocols: 'Relay=4-6 FlowCtrl=2' }, 'it lacks the subprotocols Relay=5,6'],
  [{ isExit: true }, 'it is not an exit'],
  [{ isDirectoryCache: true }, 'it is not a directory cache'],
])('a relay without %j does not support the workload', (needs, reason) => {
  const descriptor = { protocols: 'FlowCtrl=1-2 Relay=1-4', exitPolicy: [{ action: 'reject' }] };
  expect(() => requireSupport(CONTENDERS[0], descriptor, needs)).toThrow(reason);
  requireSupport(CONTENDERS[0], descriptor, { protocols: 'Relay=4' });
});
