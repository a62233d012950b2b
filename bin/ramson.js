#!/usr/bin/env node
import { existsSync } from 'node:fs';

// Without a listener, Node answers SIGUSR1 by opening its debugger to every program on the host.
process.on('SIGUSR1', () => {});

const entry = new URL('../dist/main/cli/main.js', import.meta.url);
if (existsSync(entry)) {
  const { main, takeName } = await import(entry.href);
  takeName();
  process.exitCode = await main(process.argv.slice(2));
} else {
  console.error(
    'Ramson has not been built. In a checkout, run "npm run build". ' +
      'A git URL needs install scripts to be allowed; a tarball from "npm pack" does not.',
  );
  process.exitCode = 1;
}
