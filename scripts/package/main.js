// `npm run package`: builds Debian packages into build/packages.
import { spawnSync } from 'node:child_process';
import { relative } from 'node:path';
import { Command, Option } from 'commander';
import { ARCHITECTURES, buildDeb, LTS_NODE } from './deb.js';
import { asScript, inProject } from './programs.js';

const { arch, ...settings } = new Command('npm run package --')
  .description('Build a Debian package that holds Ramson, its C kernel and a Node of its own.')
  .addOption(
    new Option('--arch <NAME...>', 'default: each that there is a compiler for').choices(Object.keys(ARCHITECTURES)),
  )
  .option('--node <VERSION>', 'the Node to put in, or a major version for its latest', LTS_NODE)
  .option('--revision <N>', 'raise it to make a rebuild of the same versions an upgrade', '1')
  .option('--quick', 'compress lightly, for a package that is larger but sooner made')
  .option('--out <FOLDER>', 'where the packages go', inProject('build/packages'))
  .parse()
  .opts();

function canBuild([name, { cpu, triplet }]) {
  if (cpu === process.arch || !spawnSync(`${triplet}-gcc`, ['--version']).error) return true;
  console.error(`Skipping ${name}, which needs: apt install crossbuild-essential-${name}`);
  return false;
}

await asScript(() => {
  for (const architecture of arch ?? Object.keys(Object.fromEntries(Object.entries(ARCHITECTURES).filter(canBuild)))) {
    console.log(relative('.', buildDeb({ ...settings, architecture })));
  }
});
