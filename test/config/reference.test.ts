import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KEYWORDS } from '../../src/shared/options/names.ts';
import { projectPath } from './helpers.ts';
import { optionTables } from './reference.ts';

const PAGE = projectPath('docs/configuration.md');
const MARK =
  '<!-- The rest is generated from src/shared/options/table by: npx vitest run test/config/reference --update -->';

test('docs/configuration.md is what the table generates', async () => {
  const [introduction] = readFileSync(PAGE, 'utf8').split(MARK);
  const page = `${introduction}${MARK}\n\n${optionTables()}\n`;
  expect(KEYWORDS.filter(({ name, option }) => name !== `__${option}` && !page.includes(`\`${name}\``))).toEqual([]);
  await expect(page).toMatchFileSnapshot(PAGE);
});
