import { fromBase64 } from '../../bytes/encoding.ts';
import { Reader } from '../../bytes/reader.ts';
import { Writer } from '../../bytes/writer.ts';
import { HandshakeType } from '../../cells/constants.ts';
import { readLinkSpecifiers, writeLinkSpecifiers } from '../../cells/link-specifiers.ts';
import { CertType } from '../../crypto/ed-cert.ts';
import type { Ed25519Signer } from '../../crypto/ed25519.ts';
import { ed25519FromX25519 } from '../../crypto/expanded-key.ts';
import { CURVE_KEY_BYTES } from '../../crypto/raw-keys.ts';
import { line } from '../../documents/format.ts';
import { DocumentError, type Item } from '../../documents/item.ts';
import { Protocols } from '../../documents/protocols.ts';
import { grammar, type Section, splitAt, tokenize } from '../../documents/tokenizer.ts';
import { PeerError } from '../../errors.ts';
import type { NamedRelay } from '../introduce.ts';
import { certObject, MAX_DESCRIPTOR_BYTES, readCert } from './outer.ts';

export const MAX_INTRO_POINTS = 20;

const HEAD = grammar('second encrypted layer', MAX_DESCRIPTOR_BYTES, {
  'create2-formats': { occurs: 'once', position: 'first', minArgs: 1 },
  'single-onion-service': { occurs: 'optional' },
  'flow-control': { occurs: 'optional', minArgs: 2 },
});

const INTRO_POINT = grammar('introduction point', MAX_DESCRIPTOR_BYTES, {
  'introduction-point': { occurs: 'once', position: 'first', minArgs: 1, maxArgs: 1 },
  'onion-key': { occurs: 'some', minArgs: 2 },
  'auth-key': { occurs: 'once', object: 'ED25519 CERT' },
  'enc-key': { occurs: 'some', minArgs: 2 },
  'enc-key-cert': { occurs: 'once', object: 'ED25519 CERT' },
});

export interface IntroPoint {
  readonly relay: NamedRelay;
  readonly authKey: Buffer;
  readonly encKey: Buffer;
}

/** What a client needs in order to reach a service. */
export interface DescriptorContent {
  readonly introPoints: readonly IntroPoint[];
  /** Present if the service offers congestion control. */
  readonly sendmeIncrement: number | undefined;
  readonly isSingleOnion?: boolean;
}

export function formatInnerLayer(content: DescriptorContent, signer: Ed25519Signer, nowMs: number): Buffer {
  const lines = [line('create2-formats', HandshakeType.NTOR)];
  if (content.isSingleOnion) lines.push(line('single-onion-service'));
  if (content.sendmeIncrement !== undefined) lines.push(line('flow-control', '1-2', content.sendmeIncrement));
  for (const { relay, authKey, encKey } of content.introPoints) {
    const convertedKey = ed25519FromX25519(encKey, 0);
    if (!convertedKey) throw new RangeError('not an X25519 public key');
    lines.push(
      line('introduction-point', writeLinkSpecifiers(new Writer(), relay).finish().toString('base64')),
      line('onion-key', 'ntor', relay.ntorKey.toString('base64')),
      line('auth-key'),
      certObject(signer, CertType.ONION_INTRO_AUTH, authKey, nowMs),
      line('enc-key', 'ntor', encKey.toString('base64')),
      line('enc-key-cert'),
      certObject(signer, CertType.ONION_INTRO_ENCRYPTION, convertedKey, nowMs),
    );
  }
  return Buffer.from(lines.join(''));
}

/** An introduction point that we cannot use is left out, and does not spoil the others. */
export function parseInnerLayer(text: Buffer, signer: Buffer, nowMs: number | undefined): DescriptorContent {
  const spans = [...splitAt(text, 'introduction-point')];
  if (spans.length > MAX_INTRO_POINTS) throw new PeerError(`more than ${MAX_INTRO_POINTS} introduction points`);
  const head = tokenize(text, HEAD, { start: 0, end: spans[0]?.start ?? text.length });
  const formats = head.one('create2-formats');
  if (!formats.args.includes(String(HandshakeType.NTOR))) formats.fail('does not include ntor');
  const introPoints = spans.flatMap((span) => {
    try {
      return [readIntroPoint(tokenize(text, INTRO_POINT, span), signer, nowMs)];
    } catch (error) {
      if (error instanceof DocumentError) return [];
      throw error;
    }
  });
  const flowControl = head.optional('flow-control');
  const single = head.optional('single-onion-service') && { isSingleOnion: true };
  return { introPoints, sendmeIncrement: flowControl && readSendmeIncrement(flowControl), ...single };
}

function readSendmeIncrement(item: Item): number | undefined {
  const versions = item.blame(() => new Protocols(`FlowCtrl=${item.arg(0)}`));
  return versions.supports('FlowCtrl', 2) ? item.integer(1, 1, 255) : undefined;
}

function readIntroPoint(section: Section, signer: Buffer, nowMs: number | undefined): IntroPoint {
  const first = section.one('introduction-point');
  const specifiers = fromBase64(first.arg(0)) ?? first.fail('is not base64');
  const ntorKey = (keyword: string): Buffer => {
    const item = section.all(keyword).find((candidate) => candidate.arg(0) === 'ntor');
    return item?.base64(1, CURVE_KEY_BYTES) ?? first.fail(`has no ${keyword} of type ntor`);
  };
  readCert(section.one('enc-key-cert'), { type: CertType.ONION_INTRO_ENCRYPTION, signer, nowMs });
  return {
    relay: { ...first.blame(() => readLinkSpecifiers(new Reader(specifiers))), ntorKey: ntorKey('onion-key') },
    authKey: readCert(section.one('auth-key'), { type: CertType.ONION_INTRO_AUTH, signer, nowMs }).certifiedKey,
    encKey: ntorKey('enc-key'),
  };
}
