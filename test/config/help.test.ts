import { expect, onTestFinished, test, vi } from 'vitest';
import { main } from '../../src/main/cli/main.ts';
import { KEYWORDS } from '../../src/shared/options/names.ts';

async function run(...args) {
  let output = '';
  for (const stream of [process.stdout, process.stderr]) {
    const spies = [
      vi.spyOn(stream, 'on').mockReturnThis(),
      vi.spyOn(stream, 'write').mockImplementation((text) => {
        output += text;
        return true;
      }),
    ];
    onTestFinished(() => spies.forEach((spy) => void spy.mockRestore()));
  }
  return { status: await main(args), output };
}

test.each([
  ['help', /^Ramson: .*Subcommands:/s],
  ['help doctor', /^Usage: ramson doctor/],
  ['-f torrc doctor --help', /^Usage: ramson doctor/],
  ['/SocksPort --quiet --Nickname version doctor -h', /^Usage: ramson doctor/],
  ['version', /^Ramson version/],
  ['-V', /^Ramson version/],
  ['--hash-password doctor', /^16:/],
  ['help -f', /^--torrc-file FILE\n +read this torrc/],
  ['help --bandwidthrate', /^BandwidthRate\n.*Value: size\. .*KBits.*Default: 1 GB\n$/s],
  ['help DataDirectory HTTPProxy', /needs a restart.*\n\nHTTPProxy\n.*Refused: Ramson would/s],
  ['help MaxConn', /^ConnLimit\n/],
  ['help accounting', /^AccountingMax\n.*^AccountingStart\n/ms],
  ['help hibernate', /^AccountingMax\n/],
  ['help AllowDotExit', /obsolete/],
])('ramson %s', async (line, output) => {
  expect(await run(...line.split(' '))).toEqual({ status: 0, output: expect.stringMatching(output) });
});

test('a misspelt topic fails, with a suggestion', async () => {
  expect(await run('help', 'Nicknmae')).toEqual({
    status: 1,
    output: expect.stringContaining('Did you mean Nickname?'),
  });
});

test('every option is listed, and has an entry of its own', async () => {
  const names = KEYWORDS.map(({ name }) => name);
  const { output } = await run('help', ...names);
  expect(output.match(/^\S+/gm)).toEqual(names);
  const listed = (await run('help', 'options')).output.split(/\s+/);
  expect(KEYWORDS.filter(({ name, option }) => name !== `__${option}` && !listed.includes(name))).toEqual([]);
});
