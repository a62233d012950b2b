import { spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';
import { Configuration } from '../../src/main/operator/torrc/configuration.ts';
import { KEYWORDS } from '../../src/shared/options/names.ts';
import { recordingLog } from '../support/recording-log.ts';

export const projectPath = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url));

/** A folder that lasts as long as the test, holding `files`. Returns the function that gives paths in it. */
export function scratch(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'ramson-config-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  chmodSync(folder, 0o700);
  const path = (name = '') => join(folder, name);
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), typeof content === 'function' ? content(path) : content);
  }
  return path;
}

export const textSource = (text, name = 'torrc') => ({ name, bytes: Buffer.from(text) });

export function configure(text, log = recordingLog()) {
  return new Configuration({ torrc: textSource(text) }, log);
}

/** Runs the built program to its end. */
export function ramson(args, options = {}) {
  return spawnSync(process.execPath, [projectPath('bin/ramson.js'), ...args], { encoding: 'utf8', ...options });
}

/** Leaves out the lines that start with an option which tor lacks. */
export function withoutOurOwn(text) {
  const names = KEYWORDS.filter(({ row }) => row.own).map(({ name }) => name);
  return text.replace(new RegExp(`^(?:${names.join('|')})\\b.*\\n`, 'gm'), '');
}
