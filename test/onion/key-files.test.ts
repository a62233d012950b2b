import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, test } from 'vitest';
import { ClientCredentials } from '../../src/main/onion/client/credentials.ts';
import { openServiceDirectory } from '../../src/main/onion/service/service-directory.ts';
import { toBase32 } from '../../src/shared/bytes/encoding.ts';
import { x25519KeyPair } from '../../src/shared/crypto/x25519.ts';
import { onionAddress } from '../../src/shared/onion/address.ts';
import { recordingLog } from '../support/recording-log.ts';

let folder = '';
let log = recordingLog();
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'ramson-onion-'));
  log = recordingLog();
});
afterEach(() => rmSync(folder, { recursive: true }));

const at = (name) => join(folder, name);
const modeOf = (name) => statSync(at(name)).mode & 0o777;

describe('a HiddenServiceDir', () => {
  const open = (isGroupReadable = false) => openServiceDirectory(folder, isGroupReadable, log);

  test('keeps its address, even with only the secret key left', () => {
    const { key } = open(true);
    expect(readFileSync(at('hostname'), 'utf8')).toBe(`${onionAddress(key.publicKey)}.onion\n`);
    expect(['.', 'hostname', 'hs_ed25519_secret_key'].map(modeOf)).toEqual([0o750, 0o640, 0o600]);
    rmSync(at('hs_ed25519_public_key'));
    expect(open().key.publicKey).toEqual(key.publicKey);
    expect(readFileSync(at('hs_ed25519_public_key')).subarray(32)).toEqual(key.publicKey);
  });

  test.each([
    ['cut short', (file) => file.subarray(0, 90), 'damaged'],
    ['changed', (file) => Buffer.from(file).fill(7, 40, 50), 'does not match'],
  ])('with a secret key that was %s is refused and left alone', (_, damage, reason) => {
    open();
    const damaged = damage(readFileSync(at('hs_ed25519_secret_key')));
    writeFileSync(at('hs_ed25519_secret_key'), damaged);
    expect(open).toThrow(reason);
    expect(readFileSync(at('hs_ed25519_secret_key'))).toEqual(damaged);
  });

  test('that has lost its secret key does not take a new address in silence', () => {
    open();
    rmSync(at('hs_ed25519_secret_key'));
    expect(open).toThrow('hs_ed25519_secret_key');
  });

  test('never opens a service to everyone because of a bad client file', () => {
    mkdirSync(at('authorized_clients'), 0o700);
    writeFileSync(at('authorized_clients/bob.auth'), 'descriptor:x25519:TOOSHORT');
    expect(open).toThrow(/bob\.auth.*32 bytes.*open to everyone/);
    const { publicKey } = x25519KeyPair();
    const alice = `\ufeffdescriptor:x25519:${toBase32(publicKey).toUpperCase()}\r\n`;
    writeFileSync(at('authorized_clients/alice.auth'), alice);
    expect(open().clients).toEqual([publicKey]);
    expect(log.lines).toEqual([expect.stringMatching(/^\[warn\].*bob\.auth/)]);
  });
});

describe('client credentials', () => {
  const [first, second] = [1, 2].map((byte) => onionAddress(Buffer.alloc(32, byte)));
  const { secret } = x25519KeyPair();
  const text = `${first}:descriptor:x25519:${toBase32(secret)}`;

  test('a reload follows the folder, and keeps the keys that were added for this run', () => {
    const credentials = new ClientCredentials(log);
    writeFileSync(at('a.auth_private'), text);
    writeFileSync(at('bad.auth_private'), text.slice(1));
    credentials.load(folder);
    expect(credentials.get(first).secret).toEqual(secret);
    expect(log.lines).toEqual([expect.stringMatching(/bad\.auth_private: the onion address is invalid\.$/)]);
    credentials.add({ address: second, secret, isPermanent: false });
    rmSync(at('a.auth_private'));
    credentials.load(folder);
    expect(credentials.all.map(({ address }) => address)).toEqual([second]);
  });

  test('two keys for one service are an error', () => {
    for (const name of ['a', 'b']) writeFileSync(at(`${name}.auth_private`), text);
    expect(() => new ClientCredentials(log).load(folder)).toThrow('same onion service');
  });

  test('a permanent key is written and deleted, and needs the folder', () => {
    const credentials = new ClientCredentials(log);
    const credential = { address: first, secret, isPermanent: true };
    expect(() => credentials.add(credential)).toThrow('ClientOnionAuthDir');
    credentials.load(folder);
    expect([credentials.add(credential), credentials.add(credential)]).toEqual([false, true]);
    expect(readFileSync(at(`${first}.auth_private`), 'utf8')).toBe(text);
    expect([credentials.remove(first), credentials.remove(first), readdirSync(folder)]).toEqual([true, false, []]);
  });
});
