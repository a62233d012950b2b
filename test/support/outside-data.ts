import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe } from 'vitest';

const ROOT = fileURLToPath(new URL('../../../shared/', import.meta.url));

export const outsidePath = (name) => ROOT + name;
export const readOutside = (name) => readFileSync(outsidePath(name));
export const readVectors = (name) => JSON.parse(readOutside(`vectors/${name}.json`).toString());

/** A suite that reads the public test data in ../shared. Without that folder it is skipped, and says why. */
export function describeWithOutsideData(name, suite) {
  if (existsSync(`${ROOT}vectors`)) describe(name, suite);
  else describe(name, (test) => test.skip('needs the test data in ../shared', () => {}));
}
