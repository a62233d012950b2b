import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, vi } from 'vitest';
import { startTestnet } from '../../src/index.ts';
import { projectPath } from '../config/helpers.ts';

// scripts/package/check.js builds what these tests use, and gives them their namespaces.

export const CLEAN_ROOT = projectPath('build/package/clean-root.tar');
export const TIMEOUT_MS = 900_000;

export function describePackage(name, suite) {
  describe.runIf(process.env.RAMSON_TEST_PACKAGE === '1')(
    `${name} (npm run test:package)`,
    { timeout: TIMEOUT_MS },
    suite,
  );
}

/** `which` is `current`, or `older` for the one with the LTS before. */
export function debPath(which = 'current', architecture = 'amd64') {
  const folder = projectPath(`build/package/${which}`);
  return join(
    folder,
    readdirSync(folder).find((name) => name.endsWith(`_${architecture}.deb`)),
  );
}

/** Resolves to what it printed, and rejects with that if it fails. */
export function run(command, args, options = {}) {
  return new Promise((resolve, reject) => {
    const child = execFile(command, args, { maxBuffer: 2 ** 26, ...options }, (error, stdout) =>
      error ? reject(new Error(`${error.message}\n${stdout}`)) : resolve(stdout.trim()),
    );
    child.stdin.end(options.input);
  });
}

export const eventually = (check) => vi.waitFor(check, { timeout: 240_000, interval: 1000 });

/** The one block of code on that page that matches. */
export function blockOf(page, text) {
  const blocks = [...readFileSync(projectPath(page), 'utf8').matchAll(/^( *)```\w*\n(.*?)^ *```/gms)]
    .map(([, indent, block]) => block.replace(new RegExp(`^${indent}`, 'gm'), ''))
    .filter((block) => block.match(text));
  expect(blocks, `the blocks of ${page} with "${text}"`).toHaveLength(1);
  return blocks[0];
}

/** A private network. Its `lines` join a relay to it, which by default has to prove that it is reachable. */
export function useTestnet({ isAssumedReachable = false } = {}) {
  const network = {};
  beforeAll(async () => {
    // The manual's commands say --public-network.
    expect(Object.keys(networkInterfaces())).toEqual(['lo']);
    network.testnet = await startTestnet({ relays: 4, intervalSeconds: 20 });
    network.lines = `${network.testnet.torrc}Address 127.0.0.1\nAssumeReachable ${Number(isAssumedReachable)}\nShutdownWaitLength 1\n`;
  }, TIMEOUT_MS);
  afterAll(() => network.testnet?.close());
  return network;
}
