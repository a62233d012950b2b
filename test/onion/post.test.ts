import { expect, test } from 'vitest';
import { OnionCircuits } from '../../src/main/onion/circuits.ts';
import { sampleRelay } from './samples.ts';

test('a directory whose descriptor we lack is a failure, and no circuit is tried', async () => {
  const builder = { build: () => Promise.reject(new Error('it was tried')) };
  const hsDir = { ...sampleRelay(1), ntorKey: undefined };
  expect(await new OnionCircuits({ builder }).askHsDir('service-hsdir', hsDir, '', { path: '/' })).toBeUndefined();
});
