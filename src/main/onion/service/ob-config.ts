import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { toUtf8 } from '../../../shared/bytes/text-file.ts';
import { codeOf, messageOf } from '../../../shared/errors.ts';
import { parseOnionAddress } from '../../../shared/onion/address.ts';
import { isIdentityKey } from '../../../shared/onion/blinding.ts';
import { badValue, parseSetting } from '../../../shared/options/setting.ts';
import { splitTorrc } from '../../../shared/options/syntax.ts';

const KEYWORD = 'MasterOnionAddress';

/** The identity keys of the Onionbalance frontends in a HiddenServiceDir's `ob_config`. Never empty. */
export function readFrontends(folder: string): Buffer[] {
  const path = join(folder, 'ob_config');
  const frontends = splitTorrc(readText(path), path)
    // Like tor, it passes over lines that a later Onionbalance may add.
    .filter(({ name }) => name.toLowerCase() === KEYWORD.toLowerCase())
    .map((setting) => parseSetting(setting, parseFrontend));
  return frontends.length > 0 ? frontends : badValue(`${path} has no line "${KEYWORD} ADDRESS.onion".`);
}

function readText(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    return badValue(`An Onionbalance instance needs the line "${KEYWORD} ADDRESS.onion" in ${path}: ${cause}.`);
  }
  return toUtf8(bytes, path)
    .toString()
    .replace(/^\ufeff/, '')
    .replace(/\r+\n|\r/g, '\n');
}

function parseFrontend(text: string): Buffer {
  const [, address = ''] = /^(.*)\.onion$/.exec(text) ?? badValue('the address must end in .onion');
  const identity = parseOnionAddress(address);
  return identity && isIdentityKey(identity) ? identity : badValue('that is not an onion address; is it mistyped?');
}
