import { defineConfig } from 'vitest/config';

export default defineConfig({ test: { include: ['test/cost/*.hunt.ts'], testTimeout: 0 } });
