import { type Line, OK } from '../reply.ts';
import type { Caller, Commands } from '../session.ts';
import { decode, quote, refuse, words } from '../syntax.ts';

/** Several keys of one command may each ask for a whole consensus. */
const MAX_ANSWER_BYTES = 64 * 2 ** 20;

/** Undefined means that there is no such key. */
type Value = string | number | boolean | Buffer | undefined;

/** By key. One that ends in `*` stands for all that start like it, and its answer is given the rest. */
export type InfoKeys = Readonly<Record<string, (rest: string, caller: Caller) => Value | Promise<Value>>>;

export function getInfoCommand(keys: InfoKeys): Commands {
  const all: InfoKeys = {
    ...keys,
    'info/names': () =>
      [...table.keys()]
        .sort()
        .map((name) => `${name} -- See the control protocol.\n`)
        .join(''),
  };
  const table: ReadonlyMap<string, InfoKeys[string]> = new Map(Object.entries(all));
  const prefixes = [...table.keys()].filter((name) => name.endsWith('*')).map((name) => name.slice(0, -1));
  const ask = (key: string, caller: Caller): Value | Promise<Value> => {
    const prefix = table.has(key) ? undefined : prefixes.find((one) => key.startsWith(one));
    return prefix ? table.get(`${prefix}*`)?.(key.slice(prefix.length), caller) : table.get(key)?.('', caller);
  };
  return {
    async GETINFO({ rest }, caller) {
      const lines: Line[] = [];
      const unknown: Line[] = [];
      let bytes = 0;
      for (const key of words(decode(rest))) {
        await caller.pace();
        const value = await ask(key, caller);
        const data = typeof value === 'boolean' || typeof value === 'number' ? String(Number(value)) : value;
        bytes += data?.length ?? 0;
        if (bytes > MAX_ANSWER_BYTES) refuse(551, 'The answer is too long. Ask for fewer keys at once.');
        if (data === undefined) unknown.push({ status: 552, text: `Unrecognized key ${quote(key)}` });
        else
          lines.push(typeof data === 'string' && !/[\r\n]/.test(data) ? `${key}=${data}` : { text: `${key}=`, data });
      }
      return unknown.length > 0 ? unknown : [...lines, ...OK];
    },
  };
}
