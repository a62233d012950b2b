import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { requireTorProgram } from '../../src/main/lab/programs.ts';
import { toBase64 } from '../../src/shared/bytes/encoding.ts';
import { parseEdCert } from '../../src/shared/crypto/ed-cert.ts';
import { DAY_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { keySite } from '../support/relay-keys.ts';
import { describeWithTor } from '../support/tor.ts';

const RAMSON = fileURLToPath(new URL('../../bin/ramson.js', import.meta.url));
const MASTER = 'ed25519_master_id_secret_key';
const NO_TORRC = ['-f', '/dev/null', '--defaults-torrc', '/dev/null', '--ignore-missing-torrc'];
const RELAY = ['--DisableNetwork', '1', '--ORPort', '127.0.0.1:9001', '--Nickname', 'test', '--Log', 'warn stderr'];

/** `passphrase` is offered on descriptor 0. */
function attempt(program, { dataDirectory }, command, passphrase = undefined) {
  const [file, ...first] = program === 'tor' ? [requireTorProgram('tor')] : [process.execPath, RAMSON];
  const fd = passphrase === undefined ? [] : ['--passphrase-fd', '0'];
  const args = [...first, '--hush', ...NO_TORRC, ...RELAY, '--DataDirectory', dataDirectory, ...fd, ...command];
  const env = { ...process.env, TZ: 'Asia/Kolkata' };
  return spawnSync(file, args, { input: passphrase ?? '', encoding: 'utf8', env, timeout: 60_000 });
}

function run(...args) {
  const result = attempt(...args);
  expect(result.status, result.stdout + result.stderr).toBe(0);
  return result;
}

const lastLine = (text) => text.trimEnd().split('\n').at(-1);

function answersOf(program, site) {
  return [
    lastLine(run(program, site, ['--list-fingerprint']).stdout),
    lastLine(run(program, site, ['--list-fingerprint', 'ed25519']).stdout),
    lastLine(run(program, site, ['--key-expiration', 'sign']).stderr),
    lastLine(run(program, site, ['--key-expiration', 'sign', '--format', 'timestamp']).stderr),
    ...['fingerprint', 'fingerprint-ed25519'].map((name) => readFileSync(join(site.dataDirectory, name), 'utf8')),
  ];
}

describeWithTor('key files', () => {
  describe.each([
    ['tor', 'ramson'],
    ['ramson', 'tor'],
  ])('made by %s and used by %s', (maker, user) => {
    test('give the same fingerprints and expiry, and stay as they are', () => {
      const site = keySite();
      const answers = answersOf(maker, site);
      const files = site.files();
      expect(answers[0]).toMatch(/^test( [0-9A-F]{4}){10}$/);
      expect(answers[3]).toMatch(/^signing-cert-expiry: \d{10}$/);
      expect(answersOf(user, site)).toEqual(answers);
      expect(site.files()).toEqual(files);
      expect(Object.keys(files).map((name) => statSync(site.path(name)).mode & 0o777)).toEqual(Array(7).fill(0o600));
    });

    test('an encrypted master key certifies a new signing key', async () => {
      const site = keySite(Date.now());
      const passphrase = 'pässword with a newline\n';
      run(maker, site, ['--keygen'], passphrase);
      const before = site.files();
      expect(Object.keys(before)).toContain(`${MASTER}_encrypted`);
      run(user, site, ['--keygen', '--SigningKeyLifetime', '90 days'], passphrase);
      const changed = Object.entries(site.files()).filter(([name, content]) => before[name] !== content);
      expect(changed.map(([name]) => name)).toEqual(['ed25519_signing_cert', 'ed25519_signing_secret_key']);
      const { stdout } = run(maker, site, ['--list-fingerprint', 'ed25519']);
      const keys = await site.open();
      expect(lastLine(stdout)).toBe(`test ${toBase64(keys.identity.ed25519Id)}`);
      expect(keys.signingCertExpiresMs).toBeGreaterThan(Date.now() + 89 * DAY_MS);
    });

    test('--newpass encrypts a master key, and leaves no plain copy', () => {
      const site = keySite();
      run(maker, site, ['--keygen', '--no-passphrase']);
      const plainNames = Object.keys(site.files());
      run(user, site, ['--keygen', '--newpass'], 'secret');
      expect(Object.keys(site.files())).toEqual(plainNames.with(plainNames.indexOf(MASTER), `${MASTER}_encrypted`));
      run(maker, site, ['--keygen'], 'secret');
    });

    test('a family key has the id that was printed', async () => {
      const site = keySite(Date.now());
      run(maker, site, ['--list-fingerprint']);
      const { stdout } = run(maker, site, ['--keygen-family', site.path('ours')]);
      const id = readFileSync(site.path('ours.public_family_id'), 'utf8').trimEnd();
      expect(stdout).toContain(`# Generated ${site.path('ours.secret_family_key')}\nFamilyId ${id}\n`);
      run(user, site, ['--FamilyId', id, '--list-fingerprint']);
      site.configure({ FamilyId: [id] });
      const [cert] = (await site.open()).descriptorKeys().familyCerts;
      expect(toBase64(parseEdCert(cert).signingKey)).toBe(id);
    });
  });

  test('tor takes over rotated keys', async () => {
    const site = keySite(Date.now() - 30 * DAY_MS);
    const keys = await site.open();
    site.clock.jump(30 * DAY_MS);
    site.clock.advance(MINUTE_MS);
    await keys.settled();
    const files = site.files();
    expect(Object.keys(files)).toContain('secret_onion_key_ntor.old');
    expect(run('tor', site, ['--list-fingerprint']).stderr).not.toMatch(/key/i);
    expect(site.files()).toEqual(files);
  });

  test('a wrong passphrase changes nothing, and typed ones can change or remove it', () => {
    const site = keySite();
    run('tor', site, ['--keygen'], 'first');
    const before = site.files();
    const refused = attempt('ramson', site, ['--keygen'], 'wrong');
    expect([refused.status, site.files()]).toEqual([1, before]);
    expect(refused.stdout + refused.stderr).toMatch(/passphrase does not open it/);
    const type = (input) => {
      const args = [RAMSON, ...NO_TORRC, '--DataDirectory', site.dataDirectory, '--keygen', '--newpass'];
      return spawnSync(process.execPath, args, { input, encoding: 'utf8', timeout: 60_000 });
    };
    expect(type('wrong\nfirst\na\nb\nsecond\nsecond\n').stderr).toMatch(/does not open it[\s\S]*didn't match/);
    run('tor', site, ['--keygen'], 'second');
    expect(type('second\n\n\n').status).toBe(0);
    expect([MASTER, `${MASTER}_encrypted`].map((name) => existsSync(site.path(name)))).toEqual([true, false]);
    run('tor', site, ['--keygen', '--no-passphrase']);
  });
});
