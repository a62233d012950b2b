import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    // Tests with real tor mostly wait for its timers, so more files than cores can run at once.
    maxWorkers: 4,
    projects: [
      { test: { name: 'unit', include: ['test/**/*.test.ts'], exclude: ['test/tor/**'], testTimeout: 60_000 } },
      { test: { name: 'tor', include: ['test/tor/**/*.test.ts'], testTimeout: 180_000, hookTimeout: 180_000 } },
    ],
  },
});
