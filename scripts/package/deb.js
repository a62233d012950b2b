// Lays out the package's files and packs them. Debian Policy says what goes where.
import { createHash } from 'node:crypto';
import {
  cpSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { gzipSync } from 'node:zlib';
import { compileKernel } from '../compile-kernel.js';
import { describeSubcommands } from './commands.js';
import { bashCompletion } from './completion.js';
import { manualPage } from './manual.js';
import { fetchLibraries, fetchNode, systemDependencies } from './parts.js';
import { Failure, inProject, run } from './programs.js';

export const LTS_NODE = '26';
export const ARCHITECTURES = {
  amd64: { cpu: 'x64', triplet: 'x86_64-linux-gnu' },
  arm64: { cpu: 'arm64', triplet: 'aarch64-linux-gnu' },
};

const HOME = 'usr/lib/ramson';
const DOCS = 'usr/share/doc/ramson';
const HARDENING = ['-D_FORTIFY_SOURCE=2', '-fstack-clash-protection'];
const DESCRIPTION = `Tor relay written in TypeScript
 Ramson runs a Tor relay or bridge on the torrc and keys of tor, and can hand
 them back. It also has a client, onion services and a private test network.
 .
 It is unaudited, and joins the public Tor network only when told to.
 Installing it starts nothing. The package holds its own copy of Node.js.`;

const read = (path) => readFileSync(inProject(path), 'utf8');
const gzip = (text) => gzipSync(text, { level: 9 });

/** Returns the path of the package, which replaces any other for that architecture in `out`. */
export function buildDeb({ architecture, node: wanted, revision, quick, out }) {
  if (!/^\d+$/.test(revision)) throw new Failure(`The revision must be a whole number, not "${revision}".`);
  const step = (text) => console.error(`${architecture}: ${text}...`);
  const { cpu, triplet } = ARCHITECTURES[architecture];
  const work = mkdtempSync(join(tmpdir(), 'ramson-package-'));
  const umask = process.umask(0o022);
  try {
    const tree = new Tree(join(work, 'tree'));
    step(`fetching Node ${wanted} and the libraries`);
    const node = fetchNode(join(work, 'node'), cpu, wanted);
    const libraries = fetchLibraries(join(work, 'libraries'));
    step('compiling the C kernel');
    const binaries = addBinaries(tree, node, cpu === process.arch ? '' : `${triplet}-`);
    addProgram(tree, libraries);
    if (cpu === process.arch) checkProgram(tree);
    addService(tree);
    const release = {
      architecture,
      // With Node's version in it, apt takes a rebuild on a newer Node as an upgrade.
      version: `${JSON.parse(read('package.json')).version}+node${node.version}+r${revision}`,
      maintainer: `${process.env.DEBFULLNAME ?? 'The Ramson contributors'} <${process.env.DEBEMAIL ?? 'ramson@packages.invalid'}>`,
      date: new Date(Number(process.env.SOURCE_DATE_EPOCH) * 1000 || Date.now()),
    };
    addDocuments(tree, release, [node, ...libraries]);
    addControl(tree, release, systemDependencies(binaries));
    step('packing');
    const name = `ramson_${release.version}_${architecture}.deb`;
    const compression = quick ? ['-Zgzip', '-z1'] : ['-Zxz'];
    run('dpkg-deb', ['--root-owner-group', ...compression, '--build', tree.at(''), join(work, name)]);
    mkdirSync(out, { recursive: true });
    for (const old of readdirSync(out)) {
      if (old.startsWith('ramson_') && old.endsWith(`_${architecture}.deb`)) rmSync(join(out, old));
    }
    cpSync(join(work, name), join(out, name));
    return resolve(out, name);
  } finally {
    process.umask(umask);
    rmSync(work, { recursive: true, force: true });
  }
}

/** The files of the package. Their modes are set here, whatever they are in the checkout. */
class Tree {
  constructor(root) {
    this.root = root;
  }

  /** Where that file goes, in a folder that now exists. */
  at(path) {
    mkdirSync(dirname(join(this.root, path)), { recursive: true });
    return join(this.root, path);
  }

  write(path, content, mode = 0o644) {
    writeFileSync(this.at(path), content, { mode });
  }

  copy(from, to, pattern) {
    for (const name of filesUnder(from)) {
      if (pattern.test(name)) this.write(join(to, name), readFileSync(join(from, name)));
    }
  }
}

function filesUnder(folder) {
  return readdirSync(folder, { recursive: true })
    .filter((name) => lstatSync(join(folder, name)).isFile())
    .sort();
}

function addBinaries(tree, node, toolPrefix) {
  const [runtime, kernel] = [tree.at(`${HOME}/node`), tree.at(`${HOME}/build/kernel.node`)];
  const failure = compileKernel(`${node.program}-kernel`, HARDENING, { node: node.program, cc: `${toolPrefix}gcc` });
  if (failure) throw new Failure(`The C kernel could not be built, because ${failure}.`);
  const strip = (from, to, mode) =>
    run('install', [`--mode=${mode}`, '--strip', `--strip-program=${toolPrefix}strip`, from, to]);
  strip(node.program, runtime, '755');
  strip(`${node.program}-kernel`, kernel, '644');
  return [runtime, kernel];
}

function addProgram(tree, libraries) {
  tree.write(`${HOME}/package.json`, read('package.json'));
  tree.write(`${HOME}/bin/ramson.js`, read('bin/ramson.js').replace(/^#!.*/, `#!/${HOME}/node`), 0o755);
  symlinkSync('../lib/ramson/bin/ramson.js', tree.at('usr/bin/ramson'));
  tree.copy(inProject('dist'), `${HOME}/dist`, /\.js$/);
  for (const { folder, path } of libraries) {
    tree.copy(folder, join(HOME, path), /^(?!(?:test|benchmark|examples|docs|src)\/).*(?:\.[cm]?js|package\.json)$/);
  }
}

function checkProgram(tree) {
  const said = run(tree.at(`${HOME}/node`), [tree.at(`${HOME}/bin/ramson.js`), '--version']);
  if (!said.includes('with its C kernel'))
    throw new Failure(`${said}The C kernel does not load in the package's Node.`);
}

function addService(tree) {
  for (const unit of ['ramson.service', 'ramson@.service']) {
    const text = read(`packaging/${unit}`)
      .replaceAll('/usr/share/tor/tor-', '/usr/share/ramson/')
      // A Ramson from npm, in /usr/local, would otherwise come first.
      .replace('ExecStart=ramson', 'ExecStart=/usr/bin/ramson')
      .replace(/^Description=.*\n/m, '$&Documentation=man:ramson(1)\n');
    tree.write(`lib/systemd/system/${unit}`, text);
  }
  tree.copy(inProject('packaging/debian'), 'usr/share/ramson', /^service-defaults-torrc/);
  tree.copy(inProject('packaging/monitoring'), 'usr/share/ramson/monitoring', /./);
  tree.write('usr/sbin/ramson-instance-create', read('packaging/debian/ramson-instance-create'), 0o755);
  mkdirSync(tree.at('etc/tor'));
}

function addDocuments(tree, { version, maintainer, date }, bundled) {
  const subcommands = describeSubcommands();
  tree.write('usr/share/man/man1/ramson.1.gz', gzip(manualPage(subcommands, date)));
  tree.write('usr/share/man/man8/ramson-instance-create.8.gz', gzip(read('packaging/debian/ramson-instance-create.8')));
  tree.write('usr/share/bash-completion/completions/ramson', bashCompletion(subcommands));
  tree.write('usr/share/lintian/overrides/ramson', read('packaging/debian/lintian-overrides'));
  tree.copy(inProject('docs'), `${DOCS}/docs`, /./);
  tree.write(`${DOCS}/README.md`, read('README.md'));
  const termsOf = ({ name }) => `${DOCS}/third-party/${name.replace(/\W+/g, '-').replace(/^-/, '').toLowerCase()}`;
  for (const part of bundled) tree.write(termsOf(part), part.licence);
  const others = bundled.map((part) => `  ${part.name} ${part.version}: /${termsOf(part)}\n`).join('');
  tree.write(
    `${DOCS}/copyright`,
    `${read('LICENSE')}\nThe package also holds these, each under its own terms:\n\n${others}`,
  );
  const changes = bundled.map((part) => `  * With ${part.name} ${part.version}.\n`).join('');
  const signature = ` -- ${maintainer}  ${date.toUTCString().replace('GMT', '+0000')}\n`;
  tree.write(`${DOCS}/changelog.gz`, gzip(`ramson (${version}) unstable; urgency=medium\n\n${changes}\n${signature}`));
}

function addControl(tree, { version, architecture, maintainer }, libraries) {
  const files = filesUnder(tree.at('')).map((name) => ({ name, bytes: readFileSync(tree.at(name)) }));
  const fields = {
    Package: 'ramson',
    Version: version,
    Architecture: architecture,
    Maintainer: maintainer,
    'Installed-Size': files.reduce((sum, { bytes }) => sum + Math.ceil(bytes.length / 1024), 0),
    Depends: ['adduser', ...libraries].join(', '),
    // tor-geoipdb brings tor with it.
    Suggests: 'nyx, obfs4proxy, tor-geoipdb',
    Section: 'net',
    Priority: 'optional',
    Description: DESCRIPTION,
  };
  const control = Object.entries(fields).map(([name, value]) => `${name}: ${value}\n`);
  const sums = files.map(({ name, bytes }) => `${createHash('md5').update(bytes).digest('hex')}  ${name}\n`);
  tree.write('DEBIAN/control', control.join(''));
  tree.write('DEBIAN/md5sums', sums.join(''));
  for (const script of ['postinst', 'prerm', 'postrm']) {
    tree.write(`DEBIAN/${script}`, read(`packaging/debian/${script}`), 0o755);
  }
}
