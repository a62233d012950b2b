// Makes a checkout or an installed package ready to run. It does only the steps whose inputs have changed.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { compileKernel, KERNEL_SOURCES } from './compile-kernel.js';

const root = fileURLToPath(new URL('..', import.meta.url));
const at = (path) => join(root, path);

function filesUnder(folder) {
  if (!existsSync(folder)) return [];
  const paths = readdirSync(folder, { recursive: true }).map((name) => join(folder, name));
  return paths.filter((path) => statSync(path).isFile()).sort();
}

/** Runs `build` unless it last succeeded on the same inputs, and its outputs are all there. */
function whenChanged(name, { inputs, outputs, settings = '' }, build) {
  const hash = createHash('sha256').update(settings);
  for (const path of inputs) hash.update(path.slice(root.length)).update(readFileSync(path));
  const digest = hash.digest('hex');
  const stamp = at(`build/${name}.stamp`);
  if ([stamp, ...outputs].every(existsSync) && readFileSync(stamp, 'utf8') === digest) return;
  rmSync(stamp, { force: true });
  if (!build()) return;
  mkdirSync(at('build'), { recursive: true });
  writeFileSync(stamp, digest);
}

/** Standard output is left to npm, whose `pack` prints its result there. */
const announce = (step) => console.error(`${step}...`);

/** Shows the step's line, and then what the command prints. `advice` ends the sentence that says it failed. */
function runStep(step, [command, ...args], advice) {
  announce(step);
  // Under `npm install -g`, these would send the checkout's own dependencies to the global folder.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_config_(global|location|prefix)$/i.test(name),
  );
  const env = Object.fromEntries(inherited);
  const { error, status, signal } = spawnSync(command, args, { cwd: root, env, stdio: ['ignore', 2, 2] });
  if (status === 0) return;
  const name = basename(command);
  if (error) throw new Error(`${name} could not be run (${error.code === 'ENOENT' ? 'not found' : error.code})`);
  throw new Error(`${name} ended with ${signal ?? `status ${status}`}. ${advice}`);
}

function installDependencies() {
  const command = ['npm', 'ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
  runStep('Installing the dependencies', command, 'It needs the npm registry; its own message is above');
}

function buildJavaScript() {
  const sources = filesUnder(at('src')).filter((path) => path.endsWith('.ts'));
  const stems = sources.map((path) => at('dist') + path.slice(at('src').length, -'.ts'.length));
  const outputs = new Set(stems.flatMap((stem) => [`${stem}.js`, `${stem}.d.ts`]));
  whenChanged('dist', { inputs: [at('tsconfig.json'), ...sources], outputs }, () => {
    runStep('Compiling the TypeScript', [at('node_modules/.bin/tsc'), '--noCheck'], 'Mend the errors above');
    for (const path of filesUnder(at('dist'))) if (!outputs.has(path)) rmSync(path);
    return true;
  });
}

function buildKernel() {
  const output = at('build/kernel.node');
  const inputs = [at('scripts/compile-kernel.js'), ...filesUnder(KERNEL_SOURCES)];
  const settings = [process.platform, process.arch, Number.parseInt(process.versions.openssl, 10)].join();
  whenChanged('kernel', { inputs, outputs: [output], settings }, () => {
    announce('Compiling the C kernel');
    const failure = compileKernel(output);
    if (!failure) return true;
    // A kernel built from other sources may not fit this JavaScript.
    rmSync(output, { force: true });
    console.warn(`Ramson's C kernel was not built, because ${failure}`);
    console.warn(`Ramson runs without it, but much more slowly. To try again: node ${at('scripts/set-up.js')}`);
    return false;
  });
}

/**
 * `npm install -g GIT_URL` prepares its temporary clone with a second, also global, `npm install`. That one replaces
 * the folder where the package is being unpacked with a link to the clone, which is then deleted. This puts the folder
 * back, with the dependencies that were in it.
 */
function undoGlobalLinkToClone() {
  const { npm_config_global_prefix: prefix, npm_lifecycle_event: event, _PACOTE_NO_PREPARE_: isInner } = process.env;
  if (!prefix || event !== 'prepare' || isInner || !/_cacache\/tmp\/git-clone[^/]+\/$/.test(root)) return;
  const destination = join(prefix, 'lib/node_modules/ramson');
  if (!existsSync(destination) || realpathSync(destination) !== realpathSync(root)) return;
  unlinkSync(destination);
  mkdirSync(destination);
  for (const [path, { dev }] of Object.entries(JSON.parse(readFileSync(at('package-lock.json'), 'utf8')).packages)) {
    if (path && !dev && existsSync(at(path))) cpSync(at(path), join(destination, path), { recursive: true });
  }
}

function checkNode() {
  const least = JSON.parse(readFileSync(at('package.json'), 'utf8')).engines.node.replace('>=', '');
  if (process.versions.node.localeCompare(least, 'en', { numeric: true }) >= 0) return;
  throw new Error(`it needs Node ${least} or later, and this is Node ${process.versions.node}`);
}

try {
  checkNode();
  // A published package comes with its JavaScript built, and without tsconfig.json.
  if (existsSync(at('tsconfig.json'))) {
    if (!existsSync(at('node_modules/.bin/tsc'))) installDependencies();
    buildJavaScript();
    undoGlobalLinkToClone();
  }
  buildKernel();
} catch (error) {
  console.error(`Ramson could not be set up: ${error.message}.`);
  process.exitCode = 1;
}
