import { execFileSync } from 'node:child_process';
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { unpackFile } from '../../src/main/cli/unpack/unpack.ts';
import { ramson, scratch } from '../config/helpers.ts';
import { sampleAuthority, sampleConsensus, sampleRelay } from '../support/sample-documents.ts';
import { describeWithTools } from '../support/tools.ts';

const [relay, authority] = await Promise.all([sampleRelay(), sampleAuthority()]);
const extraInfo = relay.extraInfo();
const descriptor = relay.descriptor({ extraInfo }).text;
const LONG_NAME = `${'a'.repeat(70)}/${'é'.repeat(40)}`;

async function unpacked(path) {
  const files = [];
  for await (const { member, bytes } of unpackFile(path)) files.push([member, bytes.toString()]);
  return files;
}

function tar(path, name, flags, ...members) {
  execFileSync('tar', ['-c', ...flags, '-f', name, ...members], { cwd: path() });
  return path(name);
}

describeWithTools(['tar', 'xz', 'bzip2', 'zstd'], 'archives', () => {
  test.each(['--format=gnu', '--format=pax', '--format=ustar', '--gzip', '--xz', '--bzip2', '--zstd', '--lzma'])(
    'tar %s gives its plain files, unpacked',
    async (flag) => {
      const path = scratch({ [LONG_NAME]: descriptor, 'in/b.gz': gzipSync('b'.repeat(512)), empty: '' });
      symlinkSync('empty', path('link'));
      expect(await unpacked(tar(path, 'archive', [flag], LONG_NAME, 'link', 'in', 'empty'))).toEqual([
        [LONG_NAME, descriptor],
        ['in/b.gz', 'b'.repeat(512)],
        ['empty', ''],
      ]);
    },
  );

  test('damage is never taken for the end', async () => {
    const path = scratch({ a: 'a'.repeat(600), b: 'b' });
    const [plain, xz, gzip] = [[], ['--xz'], ['--gzip']].map((flags) =>
      readFileSync(tar(path, 'whole', flags, 'a', 'b')),
    );
    const cases = [
      [plain.subarray(0, 700), 'cut short'],
      [plain.subarray(0, 1536), 'cut short'],
      [Buffer.from(plain).fill(1, 1540, 1541), 'damaged header'],
      [xz.subarray(0, -4), 'xz'],
      [gzip.subarray(0, -4), 'unexpected end'],
    ];
    for (const [bytes, cause] of cases) {
      writeFileSync(path('damaged'), bytes);
      await expect(unpacked(path('damaged'))).rejects.toThrow(cause);
    }
  });

  test('several files: each report names its place, and evidence is shared among them', () => {
    const consensus = sampleConsensus([authority]);
    const path = scratch({ extra: extraInfo.text, server: descriptor, certificate: authority.certificate, consensus });
    const [servers, certificates] = [tar(path, 's.tar.xz', ['--xz'], 'server'), tar(path, 'c.tar', [], 'certificate')];
    const files = [path('extra'), path('missing'), servers, path('consensus')];
    const { status, stdout, stderr } = ramson(['inspect', ...files, '--trust', certificates, '--json']);
    expect(JSON.parse(stdout)).toMatchObject([
      { file: path('extra'), verdict: 'verified' },
      { file: servers, member: 'server', verdict: 'verified' },
      { file: path('consensus'), verdict: 'verified' },
    ]);
    expect([status, stderr]).toEqual([1, expect.stringMatching(/^ramson: Cannot read \S+missing: /)]);
  });

  test('what is unsupported has a status of its own', () => {
    const path = scratch({ 'x\x1b': descriptor, zip: Buffer.from('504b03040000', 'hex'), bandwidth: '1555882497\n' });
    const { status, stdout } = ramson(['inspect', tar(path, 'a.tar', [], 'x\x1b', 'zip', 'bandwidth')]);
    expect(stdout).toMatch(/^server-descriptor at line 1 of x\\u001b in \S+a\.tar: verified/);
    expect(stdout).toMatch(/unsupported, it is packed with zip.*\n\n3 documents: 1 verified, 2 unsupported\n$/s);
    expect(status).toBe(2);
  });
});
