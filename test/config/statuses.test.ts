import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { KEYWORDS } from '../../src/shared/options/names.ts';
import { projectPath } from './helpers.ts';

/** These name options without putting them into effect. */
const NOT_READERS =
  /^(shared\/options\/(table\/|names|reference)|main\/(operator\/(torrc\/check|doctor\/)|lab\/|testnet\/|cli\/(stress|bench)))/;
/** All that there is to do for it is to check it. */
const ONLY_CHECKED = ['HiddenServiceVersion'];
/** It is filled in from FascistFirewall, so that a dump is tor's. */
const ONLY_SHOWN = ['ReachableDirAddresses'];

const code = readdirSync(projectPath('src'), { recursive: true })
  .filter((name) => name.endsWith('.ts') && !NOT_READERS.test(name))
  .map((name) => readFileSync(projectPath(`src/${name}`), 'utf8').replace(/\/\*.*?\*\/|\/\/ [^\n]*/gs, ''))
  .join('\n');
const templates = [...code.matchAll(/options\[`(.*?)`\]/g)].map(
  ([, text]) => new RegExp(`^${text.replace(/\$\{.*?\}/g, '\\w+')}$`),
);

/** As a member, as a key in quotes, or by destructuring. */
const isNamed = (name) =>
  new RegExp(`\\.${name}\\b|'${name}'|[( ]\\{[\\w\\s,]*\\b${name}\\b[\\w\\s,]*\\}( =|:)`).test(code);
const isRead = (name) => isNamed(name) || templates.some((template) => template.test(name));

const namesWhere = (isWanted) =>
  KEYWORDS.filter(({ name, option, row }) => name !== `__${option}` && isWanted(row.status.is, name)).map(
    ({ name }) => name,
  );

test('every option that is called implemented is read', () => {
  expect(namesWhere((status, name) => status === 'implemented' && !isRead(name))).toEqual(ONLY_CHECKED);
});

test('no option that is called ignored or refused is read', () => {
  expect(namesWhere((status, name) => status !== 'implemented' && isNamed(name))).toEqual(ONLY_SHOWN);
});
