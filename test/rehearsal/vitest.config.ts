import { defineConfig } from 'vitest/config';

const LONGEST_MS = 40 * 60_000;

export default defineConfig({
  test: {
    include: ['test/rehearsal/*.rehearsal.ts'],
    // They mostly wait, so all run at once.
    maxWorkers: 4,
    testTimeout: LONGEST_MS,
    hookTimeout: LONGEST_MS,
    reporters: 'verbose',
    env: { RAMSON_REQUIRE_TOOLS: '1' },
  },
});
