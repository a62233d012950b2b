import { expect, test } from 'vitest';
import { seededRandom } from '../support/seeded.ts';
import { findDearest } from './search.ts';

test('the hunt for cost finds a parser that compares each rule with all the others', async () => {
  const costOf = (bytes) => bytes.length + new Set(String(bytes).match(/^accept \d+$/gm)).size ** 2;
  let tries = 0;
  const { usual, perByte } = await findDearest(
    { samples: ['router sample\naccept 80\nsignature abc\n'], maxBytes: 4000 },
    { costOf, goesOn: () => tries++ < 500, random: seededRandom(1) },
  );
  expect(usual.perByte).toBeLessThan(1);
  expect(perByte.perByte).toBeGreaterThan(5);
});
