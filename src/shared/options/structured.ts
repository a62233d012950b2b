import { RouterSet } from '../policy/router-set.ts';
import { parsePolicy } from '../policy/rule.ts';
import { parseAuthority, parseFallback } from './directory-servers.ts';
import { type Kind, repeated } from './kinds.ts';
import { splitCommas } from './setting.ts';

export const policy = repeated(parsePolicy);
/** A policy whose rules may leave out `accept`. */
export const addressList = repeated((line, warn) =>
  splitCommas(line).flatMap((rule) => parsePolicy(/^(?:accept|reject)/i.test(rule) ? rule : `accept ${rule}`, warn)),
);
export const routerSets = repeated((list) => [new RouterSet(list)]);
export const routerSet: Kind<RouterSet> = {
  type: 'RouterList',
  repeats: true,
  joins: true,
  read: (settings, warn) => new RouterSet(routerSets.read(settings, warn).join()),
  show: (list) => String(new RouterSet(list)),
};
export const authorities = repeated((line, warn) => [parseAuthority(line, warn)]);
export const fallbacks = repeated((line) => [parseFallback(line)]);
