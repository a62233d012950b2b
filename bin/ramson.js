#!/usr/bin/env node
// This file keeps to what Node 12 can parse, so that an old Node is told so in words.
import { existsSync, readFileSync } from 'node:fs';

// Without a listener, Node answers SIGUSR1 by opening its debugger to every program on the host.
process.on('SIGUSR1', () => {});

const { engines } = JSON.parse(readFileSync(new URL('../package.json', import.meta.url), 'utf8'));
const leastNode = engines.node.replace('>=', '');
const entry = new URL('../dist/main/cli/main.js', import.meta.url);

// Until the command has returned a status, it has not succeeded.
process.exitCode = 1;
if (process.versions.node.localeCompare(leastNode, 'en', { numeric: true }) < 0) {
  console.error(`Ramson needs Node ${leastNode} or later, and ${process.execPath} is Node ${process.versions.node}.`);
} else if (existsSync(entry)) {
  import(entry.href).then(async ({ main, takeName }) => {
    takeName();
    process.exitCode = await main(process.argv.slice(2));
  });
} else {
  console.error(
    'Ramson has not been built. In a checkout, run "npm run build". ' +
      'A git URL needs install scripts to be allowed; a tarball from "npm pack" does not.',
  );
}
