// Makes a checkout ready to run: dependencies, then JavaScript.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const run = (command, ...args) => execFileSync(command, args, { cwd: root, stdio: 'inherit' });

if (!existsSync(`${root}node_modules/.bin/tsc`)) run('npm', 'ci', '--include=dev', '--ignore-scripts');
run('node_modules/.bin/tsc', '--noCheck');
