import {
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { keygen } from '../../src/main/cli/key-commands.ts';
import { createFamilyKey } from '../../src/main/relay/keys/family-keys.ts';
import { surveyKeys } from '../../src/main/relay/keys/survey.ts';
import { toBase64, toHex } from '../../src/shared/bytes/encoding.ts';
import { sha1 } from '../../src/shared/crypto/digests.ts';
import { CertType, checkEdCert, parseEdCert } from '../../src/shared/crypto/ed-cert.ts';
import { checkInitiatorCerts, checkResponderCerts } from '../../src/shared/crypto/link-certs.ts';
import { OperatorError } from '../../src/shared/errors.ts';
import { DAY_MS, formatTime, HOUR_MS, MINUTE_MS } from '../../src/shared/util/time.ts';
import { keySite } from '../support/relay-keys.ts';

// Months of TLS keys would take minutes to make, so one serves for all.
vi.mock('../../src/shared/crypto/rsa.ts', async (original) => {
  const rsa = await original();
  const tlsKey = await rsa.generateRsaKey(2048);
  return { ...rsa, generateRsaKey: async (bits) => (bits === 2048 ? tlsKey : rsa.generateRsaKey(bits)) };
});

const MASTER = 'ed25519_master_id_secret_key';
const FILES = [
  'ed25519_master_id_public_key',
  MASTER,
  'ed25519_signing_cert',
  'ed25519_signing_secret_key',
  'secret_id_key',
  'secret_onion_key',
  'secret_onion_key_ntor',
];

/** Lets time pass, with one check of the keys at its end. */
function pass({ clock }, keys, spanMs) {
  clock.jump(spanMs - MINUTE_MS);
  clock.advance(MINUTE_MS);
  return keys.settled();
}

function reload(site, keys, changes = {}) {
  site.configure(changes);
  return keys.settled();
}

function record(signal) {
  const seen = [];
  signal.on((value) => seen.push(value));
  return seen;
}

const warnings = ({ log }) => log.lines.filter((line) => line.startsWith('[warn]')).join('\n');

test('the first start makes private files, and the second changes none', async () => {
  const site = keySite();
  site.configure({ BridgeRelay: true });
  const { identity } = await site.open();
  const files = site.files();
  expect(Object.keys(files)).toEqual(FILES);
  expect(['.', ...FILES].map((name) => statSync(site.path(name)).mode & 0o777)).toEqual([
    0o700,
    ...FILES.map(() => 0o600),
  ]);
  const line = (name) => readFileSync(join(site.dataDirectory, name), 'utf8');
  expect(line('fingerprint')).toBe(`test ${toHex(identity.rsaId)}\n`);
  expect(line('hashed-fingerprint')).toBe(`test ${toHex(sha1(identity.rsaId))}\n`);
  expect(line('fingerprint-ed25519')).toBe(`test ${toBase64(identity.ed25519Id)}\n`);
  expect((await site.open()).identity).toEqual(identity);
  const signingCertExpiresMs = site.clock.wallMs() + 30 * DAY_MS;
  expect(surveyKeys(site.keyDirectory, false)).toEqual({ problems: [], signingCertExpiresMs, renewsItself: true });
  expect(site.files()).toEqual(files);
});

/** Calls `check` with the file damaged in each way, and puts all the files back each time. */
async function withDamage(site, name, kinds, check) {
  const files = site.files();
  const good = Buffer.from(files[name], 'hex');
  const flipped = Buffer.from(good);
  flipped[good.length > 500 ? 70 : 40] ^= 1;
  const damage = { empty: Buffer.alloc(0), zeroed: Buffer.alloc(good.length), cut: good.subarray(0, -40), flipped };
  for (const kind of kinds) {
    writeFileSync(site.path(name), damage[kind]);
    site.log.lines.length = 0;
    // Past the limit on repeating a warning.
    site.clock.jump(HOUR_MS);
    await check(site.files());
    for (const [file, hex] of Object.entries(files)) writeFileSync(site.path(file), hex, 'hex');
  }
}

const [BLANK, GARBLED] = [
  ['empty', 'zeroed'],
  ['cut', 'flipped'],
];

test.each([
  ['secret_id_key', [...BLANK, ...GARBLED]],
  ['ed25519_master_id_public_key', ['flipped']],
  ['secret_onion_key', GARBLED],
  ['secret_onion_key_ntor', GARBLED],
])('damage to %s (%s) stops start-up, and no file is changed', async (name, kinds) => {
  const site = keySite();
  await site.open();
  await withDamage(site, name, kinds, async (before) => {
    const error = await site.open().catch((reason) => reason);
    expect(error).toBeInstanceOf(OperatorError);
    expect(error.message).toContain(site.path(name));
    expect(surveyKeys(site.keyDirectory, false).problems).toEqual([error.message]);
    expect(site.files()).toEqual(before);
  });
});

const SIGNING = ['ed25519_signing_cert', 'ed25519_signing_secret_key'];
test.each([
  ['secret_onion_key', BLANK, ['secret_onion_key']],
  ['secret_onion_key_ntor', BLANK, ['secret_onion_key_ntor']],
  ['secret_onion_key.old', [...BLANK, ...GARBLED], []],
  ['secret_onion_key_ntor.old', [...BLANK, ...GARBLED], []],
  [SIGNING[0], [...BLANK, ...GARBLED], SIGNING],
  [SIGNING[1], [...BLANK, 'cut'], SIGNING],
  [MASTER, [...BLANK, ...GARBLED], []],
  [FILES[0], [...BLANK, 'cut'], [FILES[0]]],
])('after damage to %s (%s) it starts with the same identity, and warns', async (name, kinds, replaced) => {
  const site = keySite();
  const { identity } = await site.open();
  if (name.endsWith('.old')) copyFileSync(site.path(name.replace('.old', '')), site.path(name));
  await withDamage(site, name, kinds, async (before) => {
    expect((await site.open()).identity).toEqual(identity);
    expect(warnings(site)).toContain(site.path(name));
    const after = site.files();
    expect(Object.keys(after).filter((file) => after[file] !== before[file])).toEqual(replaced);
  });
});

test.each([
  ['a damaged master key, once the signing key has expired', MASTER, []],
  ['a damaged master key alone', MASTER, [FILES[0], ...SIGNING]],
  ['a damaged certificate alone', SIGNING[0], [FILES[0], MASTER]],
  ['an empty public key alone', FILES[0], [MASTER, ...SIGNING]],
])('no new identity takes the place of %s', async (_, name, removed) => {
  const site = keySite();
  await site.open();
  site.clock.jump(31 * DAY_MS);
  for (const file of removed) rmSync(site.path(file));
  await withDamage(site, name, ['empty'], async (before) => {
    await expect(site.open()).rejects.toThrow(OperatorError);
    await expect(keygen(site.commandContext(), { noPassphrase: true })).rejects.toThrow(OperatorError);
    expect(site.files()).toEqual(before);
  });
});

test.each(['secret_id_key', MASTER])('nor of a link from %s to a disk that is not mounted', async (name) => {
  const site = keySite();
  mkdirSync(site.keyDirectory);
  symlinkSync(join(site.dataDirectory, 'vault/key'), site.path(name));
  await expect(site.open()).rejects.toThrow(site.path(name));
  expect(readdirSync(site.keyDirectory)).toEqual([name]);
});

test('directories in place of the old onion keys stop rotation, without a warning', async () => {
  const site = keySite();
  const published = (keys) => [
    keys.descriptorKeys().ntorKey.publicKey,
    keys.descriptorKeys().tapKey.export({ format: 'jwk' }),
  ];
  const first = await site.open();
  await first.close();
  for (const name of ['secret_onion_key', 'secret_onion_key_ntor']) mkdirSync(site.path(`${name}.old`));
  const keys = await site.open();
  for (let months = 0; months < 3; months++) await pass(site, keys, 29 * DAY_MS);
  expect([published(keys), published(await site.open())]).toEqual([published(first), published(first)]);
  expect([warnings(site), surveyKeys(site.keyDirectory, false).problems]).toEqual(['', []]);
});

test('certificates that were made on a clock 3 days behind are made again within 10 s of its being set', async () => {
  const site = keySite();
  const keys = await site.open();
  site.clock.jump(3 * DAY_MS);
  site.clock.advance(10_000);
  await keys.settled();
  const { responderCerts, tlsCertDer } = keys.linkCredentials.current;
  expect(checkResponderCerts(responderCerts, tlsCertDer, site.clock.wallMs())).toMatchObject(keys.identity);
});

test('a crash between writing the signing key and its certificate is mended', async () => {
  const [site, other] = [keySite(), keySite()];
  const [{ identity }] = await Promise.all([site.open(), other.open()]);
  copyFileSync(other.path('ed25519_signing_secret_key'), site.path('ed25519_signing_secret_key'));
  const { initiatorCerts } = (await site.open()).linkCredentials.current;
  expect(checkInitiatorCerts(initiatorCerts, site.clock.wallMs()).claimed).toMatchObject(identity);
});

test('over 90 days every key is renewed in time', async () => {
  const site = keySite();
  const keys = await site.open();
  const changes = record(keys.changed);
  const seen = { ntor: new Set(), tap: new Set(), signing: new Set(), tls: new Set() };
  for (let hours = 12; hours <= 90 * 24; hours += 12) {
    const { responderCerts, initiatorCerts, tlsCertDer } = keys.linkCredentials.current;
    const { ntorKey, tapKey, signingCert } = keys.descriptorKeys();
    const published = ntorKey.publicKey;
    await pass(site, keys, 12 * HOUR_MS);
    const nowMs = site.clock.wallMs();
    expect(checkResponderCerts(responderCerts, tlsCertDer, nowMs)).toMatchObject(keys.identity);
    expect(checkInitiatorCerts(initiatorCerts, nowMs).claimed).toMatchObject(keys.identity);
    const { ntorKeys, tapKeys } = keys.onionSecrets;
    const isGrace = hours >= 28 * 24 && hours % (28 * 24) < 7 * 24;
    expect(ntorKeys.map((key) => key.publicKey)).toContain(published);
    expect([ntorKeys.length, tapKeys.length]).toEqual(isGrace ? [2, 2] : [1, 1]);
    expect(Object.keys(site.files()).length).toBe(FILES.length + (isGrace ? 2 : 0));
    seen.ntor.add(toHex(published));
    seen.tap.add(tapKey);
    seen.signing.add(toHex(signingCert));
    seen.tls.add(toHex(tlsCertDer));
  }
  expect(Object.values(seen).map((set) => set.size)).toEqual([4, 4, 4, 180]);
  expect([changes.length, warnings(site)]).toEqual([6, '']);
  expect(site.state.get('LastRotatedOnionKey')).toBe('2026-03-26 00:00:00');
  expect((await site.open()).onionSecrets.ntorKeys).toEqual(keys.onionSecrets.ntorKeys);
});

test('link keys last two hours, and closing stops their timer', async () => {
  const site = keySite();
  const keys = await site.open();
  const rotations = record(keys.linkCredentials.changed);
  await pass(site, keys, 2 * HOUR_MS - MINUTE_MS);
  expect(rotations.length).toBe(0);
  await pass(site, keys, MINUTE_MS);
  await keys.close();
  expect([rotations.length, site.clock.pendingTimers]).toEqual([1, 0]);
});

test('onion keys follow the consensus, and a rotation time in the future is not believed', async () => {
  const site = keySite();
  site.state.set('LastRotatedOnionKey', formatTime(site.clock.wallMs() + 1000 * DAY_MS));
  site.params.update(new Map([['onion-key-rotation-days', 2]]));
  const keys = await site.open();
  await pass(site, keys, 2 * DAY_MS);
  expect(keys.onionSecrets.ntorKeys.length).toBe(2);
});

test('a rotation that cannot be written keeps the keys, and is tried again', async () => {
  const site = keySite();
  const keys = await site.open();
  const before = keys.onionSecrets.ntorKeys;
  mkdirSync(site.path('secret_onion_key_ntor.tmp'));
  await pass(site, keys, 28 * DAY_MS);
  expect(keys.onionSecrets.ntorKeys).toEqual(before);
  expect(warnings(site)).toMatch(/Cannot rotate the onion keys. Cannot write/);
  rmSync(site.path('secret_onion_key_ntor.tmp'), { recursive: true });
  await pass(site, keys, MINUTE_MS);
  expect(keys.onionSecrets.ntorKeys.slice(1)).toEqual(before);
});

test('a reload refuses another identity', async () => {
  const [site, other] = [keySite(), keySite()];
  const [keys] = await Promise.all([site.open(), other.open()]);
  for (const name of FILES) copyFileSync(other.path(name), site.path(name));
  await reload(site, keys);
  expect(keys.descriptorKeys().ed25519Id).toEqual(keys.identity.ed25519Id);
  expect(warnings(site)).toMatch(/not the one in use/);
});

describe('with the master key elsewhere', () => {
  async function provision() {
    const site = keySite();
    const masterKey = join(site.dataDirectory, 'vault');
    const renew = () => keygen(site.commandContext(), { noPassphrase: true, masterKey });
    await renew();
    return { site, renew, masterKey };
  }

  test('OfflineMasterKey never makes one', async () => {
    const site = keySite();
    site.configure({ OfflineMasterKey: true });
    await expect(site.open()).rejects.toThrow(/OfflineMasterKey is set/);
    expect(site.files).toThrow(/ENOENT/);
  });

  test('the signing key and its certificate are enough, and a reload takes up new ones', async () => {
    const { site, renew } = await provision();
    rmSync(site.path('ed25519_master_id_public_key'));
    const keys = await site.open();
    expect(Object.keys(site.files())).toEqual(FILES.filter((name) => name !== MASTER));
    await pass(site, keys, 10 * DAY_MS);
    await renew();
    await reload(site, keys);
    expect(keys.signingCertExpiresMs).toBe(site.clock.wallMs() + 30 * DAY_MS);
    expect(keys.linkCredentials.current.responderCerts.includes(keys.descriptorKeys().signingCert)).toBe(true);
  });

  test('the operator is warned a day ahead, and then the relay gives up', async () => {
    const { site, masterKey } = await provision();
    renameSync(masterKey, site.path(MASTER));
    site.configure({ OfflineMasterKey: true });
    const keys = await site.open();
    const expiries = record(keys.expired);
    await pass(site, keys, 29.5 * DAY_MS);
    expect([warnings(site), expiries]).toEqual([expect.stringMatching(/will expire at 2026-01-31.*--keygen/), []]);
    await pass(site, keys, DAY_MS);
    expect(expiries[0].message).toMatch(/expired at 2026-01-31/);
    await expect(site.open()).rejects.toThrow(/expired at/);
  });

  test('--keygen makes no second master key', async () => {
    const { site } = await provision();
    const before = site.files();
    await expect(keygen(site.commandContext(), { noPassphrase: true })).rejects.toThrow(/--master-key/);
    expect(site.files()).toEqual(before);
  });
});

describe('families', () => {
  test('FamilyId selects the keys that certify our identity, also on reload', async () => {
    const site = keySite();
    const keys = await site.open();
    const changes = record(keys.changed);
    const ids = [(await createFamilyKey(site.path('a'))).familyId, (await createFamilyKey(site.path('b'))).familyId];
    const families = () =>
      keys.descriptorKeys().familyCerts.map((encoded) => {
        const cert = parseEdCert(encoded);
        expect(cert.certifiedKey).toEqual(keys.identity.ed25519Id);
        return toBase64(checkEdCert(cert, { type: CertType.FAMILY, nowMs: site.clock.wallMs() + 29 * DAY_MS }));
      });
    await reload(site, keys, { FamilyId: [ids[1]] });
    expect(families()).toEqual([ids[1]]);
    await reload(site, keys, { FamilyId: ['*'] });
    await reload(site, keys, { FamilyId: [toBase64(Buffer.alloc(32))] });
    expect([families(), changes.length]).toEqual([ids, 2]);
    expect(warnings(site)).toMatch(/No key was found/);
  });

  test('tor#41043 a family key directory that cannot be read is reported', async () => {
    const site = keySite();
    site.configure({ FamilyId: ['*'], FamilyKeyDirectory: site.path('absent') });
    await expect(site.open()).rejects.toThrow(/Cannot list the family keys in .*absent/);
  });

  test('tor#41184 a family key is never written over', async () => {
    const base = join(keySite().dataDirectory, 'family');
    const { path } = await createFamilyKey(base);
    const before = readFileSync(path);
    await expect(createFamilyKey(base)).rejects.toThrow(/already exists/);
    expect(readFileSync(path)).toEqual(before);
  });
});
