// A minimal Debian with systemd, made from this host's own apt sources.
import { existsSync, mkdirSync, renameSync } from 'node:fs';
import { dirname } from 'node:path';
import { Failure, run } from './programs.js';

const INSTALLED = ['systemd-sysv', 'dbus', 'sudo', 'man-db', 'bash-completion'];
/** These are put in a repository inside the root, where apt finds them without a network. */
const AVAILABLE = ['adduser', 'libatomic1', 'tor', 'logrotate'];

const MAKE_REPOSITORY = `
  set -e
  rm -f "$1"/var/cache/apt/archives/*.deb
  APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get install --yes --download-only ${AVAILABLE.join(' ')}
  mkdir "$1"/srv/packages
  cd "$1"/srv/packages
  mv "$1"/var/cache/apt/archives/*.deb .
  dpkg-scanpackages . >Packages
  echo 'deb [trusted=yes] file:/srv/packages ./' >"$1"/etc/apt/sources.list
`;

/** Writes it as a tar file, unless that is there from an earlier run. */
export function makeCleanRoot(path) {
  if (existsSync(path)) return;
  const format = '$(ORIGIN) $(REPO_URI) $(RELEASE) $(COMPONENT)';
  const sources = run('apt-get', ['indextargets', '--format', format, 'Created-By: Packages'])
    .split('\n')
    .filter((line) => line.startsWith('Debian '))
    .map((line) => line.replace('Debian', 'deb'));
  if (sources.length === 0) throw new Failure('apt knows no Debian source here. Run apt-get update on a Debian host.');
  const settings = run('apt-config', ['dump', '--no-empty', 'Acquire'])
    .split('\n')
    .filter((line) => /^Acquire::(https?::|Check-)/.test(line));
  const partial = `${path}.partial.tar`;
  mkdirSync(dirname(path), { recursive: true });
  run('mmdebstrap', [
    ...['--quiet', '--variant=minbase', `--include=${INSTALLED}`, `--customize-hook=${MAKE_REPOSITORY}`],
    ...settings.map((line) => `--aptopt=${line}`),
    ...[sources[0].split(' ')[2], partial, ...new Set(sources)],
  ]);
  renameSync(partial, path);
}
