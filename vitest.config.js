import { defineConfig } from 'vitest/config';

const WITH_TOR = 'test/tor/**/*.test.ts';
/** They wait minutes for tor's timers, so only `npm run test:slow` runs them. */
const SLOW = process.env.RAMSON_TEST_SLOW === '1' ? [] : ['test/tor/slow/**'];
/** Long tests of options, timers and the lab, which no Node changes. A run on a second Node can leave them out. */
const LONG = [
  'test/{config,lab,capacity,keys}/**',
  'test/{relay/ninety-days,memory/stress}.test.ts',
  'test/tor/{torrc,onion-torrc,option-layers,control-replies,drop-in,relay-life,instruments}.test.ts',
];
const LEFT_OUT = [...SLOW, ...(process.env.RAMSON_TEST_SHORT === '1' ? LONG : [])];
/** They replace a module, so they cannot share loaded modules with other files. */
const MOCKING = [
  'test/tor/links.test.ts',
  'test/tor/relay-life.test.ts',
  'test/crypto/bounds.test.ts',
  'test/keys/relay-keys.test.ts',
  'test/relay/ninety-days.test.ts',
  'test/capacity/greedy-peer.property.test.ts',
];
const patience = { testTimeout: 180_000, hookTimeout: 180_000 };

export default defineConfig({
  test: {
    // Tests with real tor mostly wait for its timers, so more files than cores can run at once.
    maxWorkers: 4,
    projects: [
      // The product has no module-level state, and loading it anew for each file would take longer than the tests.
      {
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: [WITH_TOR, ...MOCKING, ...LEFT_OUT],
          isolate: false,
          ...patience,
        },
      },
      { test: { name: 'mocking', include: MOCKING, exclude: LEFT_OUT, ...patience } },
      { test: { name: 'tor', include: [WITH_TOR], exclude: [...MOCKING, ...LEFT_OUT], isolate: false, ...patience } },
    ],
  },
});
