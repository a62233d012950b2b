import type { KeyObject } from 'node:crypto';
import { parseRsaPublicKey, rsaBits } from '../crypto/rsa.ts';
import { type PortSummary, parseSummary } from '../policy/port-summary.ts';
import { isNickname, parseFingerprint } from '../policy/router-set.ts';
import type { Item } from './item.ts';
import { Protocols } from './protocols.ts';

// Readers for the items that several kinds of document have.

export const RSA_KEY = 'RSA PUBLIC KEY';

export function readProtocols(item: Item): string {
  item.blame(() => new Protocols(item.text));
  return item.text;
}

export function readExitPorts(item: Item): PortSummary {
  return parseSummary(item.args.join(' ')) ?? item.fail('needs accept or reject, then a list of ports from 1 to 65535');
}

/** `$FINGERPRINT`s in upper case and nicknames in lower case. Other words are skipped, to leave room for new kinds. */
export function readFamily(item: Item | undefined): string[] {
  return (item?.args ?? []).flatMap((member) => {
    const fingerprint = parseFingerprint(member);
    return fingerprint ? `$${fingerprint}` : isNickname(member) ? member.toLowerCase() : [];
  });
}

export function readRsaKey(item: Item, minBits: number, maxBits = minBits): KeyObject {
  const key = parseRsaPublicKey(item.object) ?? item.fail('does not hold an RSA public key');
  if (rsaBits(key) < minBits || rsaBits(key) > maxBits)
    item.fail(`holds a key of the wrong size, ${rsaBits(key)} bits`);
  if (key.asymmetricKeyDetails?.publicExponent !== 65537n) item.fail('holds a key whose exponent is not 65537');
  return key;
}
