// States in which a relay may find its DataDirectory. `make` is run in it, with $F set to each of `files` in turn.

const IDENTITY_FILES = ['keys/secret_id_key', 'keys/ed25519_master_id_secret_key'];
const ONION_KEYS = ['keys/secret_onion_key', 'keys/secret_onion_key_ntor'];
const CACHES = [
  'certs',
  'consensus',
  'microdesc-consensus',
  'microdescs',
  'microdescs.new',
  'descriptors',
  'extrainfo',
];

const FILES = {
  'RSA identity': [IDENTITY_FILES[0]],
  'master secret': [IDENTITY_FILES[1]],
  'master public key': ['keys/ed25519_master_id_public_key'],
  'signing key': ['keys/ed25519_signing_secret_key'],
  'signing certificate': ['keys/ed25519_signing_cert'],
  'TAP key': [ONION_KEYS[0]],
  'ntor key': [ONION_KEYS[1]],
  'old onion keys': ONION_KEYS.map((file) => `${file}.old`),
  state: ['state'],
  lock: ['lock'],
  fingerprints: ['fingerprint', 'fingerprint-ed25519'],
  caches: CACHES.map((name) => `cached-${name}`),
  subdirectories: ['stats', 'diff-cache', 'unparseable-descs'],
  'temporary files': ['state.tmp', 'fingerprint.tmp', 'keys/ed25519_signing_cert.tmp'],
};

const READ_ONLY = 'mount --bind $F $F && mount -o remount,bind,ro $F';
const STRANGER = 'chown -R 65534:65534 $F';
const AS_FILE = '[ -f $F ] || (rm -rf $F; umask 077; echo "not what it should be" > $F)';
const FILE_STATES = {
  missing: 'rm $F',
  empty: ': > $F',
  'all zeroes': 'size=$(stat -c %s $F) && : > $F && truncate -s $size $F',
  'cut in half': 'truncate -s $(($(stat -c %s $F) / 2)) $F',
  'with a byte changed':
    'size=$(stat -c %s $F); printf Q | dd of=$F bs=1 seek=$((size > 99 ? 99 : 40)) conv=notrunc status=none',
  'with a newline added': 'echo >> $F',
  'with CRLF line ends': "grep -qI . $F && sed -i 's/$/\\r/' $F; true",
  'a directory': 'rm $F && mkdir $F',
  'a link': 'mv $F .. && ln -s $PWD/../$(basename $F) $F',
  'a dangling link': 'ln -sf /nonexistent $F',
  'mode 000': 'chmod 000 $F',
  'mode 444': 'chmod 444 $F',
  "another user's": STRANGER,
  "another user's, and readable": `${STRANGER} && chmod 644 $F`,
  'mounted read-only': READ_ONLY,
};

const DIRECTORY_STATES = {
  ...Object.fromEntries(
    ['000', '300', '500', '710', '750', '755', '777', '2700'].map((mode) => [`mode ${mode}`, `chmod ${mode} $F`]),
  ),
  "another user's": STRANGER,
  "another user's, and open": `${STRANGER} && chmod -R a+rwX $F`,
  "another group's": 'chgrp -R 65534 $F',
  "another group's, and mode 750": 'chgrp -R 65534 $F && chmod 750 $F',
  'mounted read-only': READ_ONLY,
  'mounted read-only, and mode 500': `chmod 500 $F && ${READ_ONLY}`,
  'mounted read-only, and mode 750': `chmod 750 $F && ${READ_ONLY}`,
  'a link': 'mv $F $F.real && ln -s $(realpath $F.real) $F',
  'with lost+found': 'mkdir -m 700 $F/lost+found && chown 65534 $F/lost+found',
};

const ROTATION_DUE = "sed -i 's/^LastRotatedOnionKey.*/LastRotatedOnionKey 2020-01-01 00:00:00/' state";
const TEST_NETWORK = ['TestingTorNetwork 1', `DirAuthority v3ident=${'A'.repeat(40)} 127.0.0.1:9 ${'B'.repeat(40)}`];
const FULL_DISK = 'cat /dev/zero > ../ballast || true';
const keysReadOnly = READ_ONLY.replaceAll('$F', 'keys');

const OTHERS = [
  ['as tor left it', 'true'],
  ['on a full disk', FULL_DISK],
  ['on a full disk, without fingerprints', `rm fingerprint*; ${FULL_DISK}`],
  ['on a full disk, under a new nickname', FULL_DISK, ['Nickname renamed']],
  ['in a directory that cannot be listed', 'chmod 100 ..'],
  ['with keys read-only and rotation due', `${ROTATION_DUE} && ${keysReadOnly}`],
  ['with keys read-only and no master public key', `rm keys/*public_key && ${keysReadOnly}`],
  [
    'with keys read-only and the signing key due',
    keysReadOnly,
    [...TEST_NETWORK, 'SigningKeyLifetime 90 days', 'TestingSigningKeySlop 40 days'],
  ],
  ['with keys read-only and group-readable by wish', keysReadOnly, ['KeyDirectoryGroupReadable 1']],
  [
    'with rotation due and directories for old keys',
    `${ROTATION_DUE} && for F in keys/*.old; do rm $F; mkdir $F; done`,
  ],
  ['with an offline master key', 'rm keys/*master_id_secret_key', ['OfflineMasterKey 1']],
  [
    'with an offline master key and an empty public key',
    ': > keys/ed25519_master_id_public_key',
    ['OfflineMasterKey 1'],
  ],
  ['with only the identity', 'find . -type f ! -name secret_id_key ! -name "*master_id_secret_key" -delete'],
  [
    'with everything empty but the identity',
    'find . -type f ! -name secret_id_key ! -name "*master_id_secret_key" -exec truncate -s 0 {} +',
  ],
  ['with a damaged state and 100 copies', 'for n in $(seq 0 99); do : > state.$n; done; echo "\\"" > state'],
  [
    'with a read-only CacheDirectory',
    `mkdir -m 700 cache && ${READ_ONLY.replaceAll('$F', 'cache')}`,
    ['CacheDirectory ./cache'],
  ],
  ['as a client, with keys a file', 'rm -r keys && : > keys', ['ORPort 0']],
  ['as a client, with keys read-only', keysReadOnly, ['ORPort 0']],
];

export const STATES = [
  ...Object.entries(FILES).flatMap(([what, files]) =>
    Object.entries(FILE_STATES).map(([state, make]) => ({
      name: `${what}: ${state}`,
      files,
      make: `${AS_FILE}\n${make}`,
    })),
  ),
  ...Object.entries({ DataDirectory: '../data', keys: 'keys' }).flatMap(([what, file]) =>
    Object.entries(DIRECTORY_STATES).map(([state, make]) => ({ name: `${what}: ${state}`, files: [file], make })),
  ),
  ...OTHERS.map(([name, make, torrc]) => ({ name, files: ['.'], make, torrc })),
];
