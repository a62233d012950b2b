// The parts that run in workers: handshakes and parsers.
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { startHandshake } from '../dist/main/circuit/origin-handshake.js';
import { x25519KeyPair } from '../dist/shared/crypto/x25519.js';
import { parseConsensus } from '../dist/shared/documents/consensus.js';
import { parseMicrodescriptor } from '../dist/shared/documents/microdescriptor.js';
import { parseServerDescriptor } from '../dist/shared/documents/server-descriptor.js';
import { HandshakeBatch, MAX_BATCH } from '../dist/shared/jobs/handshakes.js';
import { loadPrimitives } from '../dist/shared/native/primitives.js';
import { handshakeHandlers } from '../dist/workers/handshakes.js';

const DOCUMENTS = new URL('../../shared/netdocs/', import.meta.url);

export function addHandshakes(add) {
  const primitives = loadPrimitives();
  const relay = { rsaId: randomBytes(20), ed25519Id: randomBytes(32), ntorKeys: [x25519KeyPair()] };
  const batch = new HandshakeBatch();
  for (const [name, protocols] of [
    ['ntor', undefined],
    ['ntor-v3', { supports: () => true }],
  ]) {
    const start = () =>
      startHandshake(
        primitives,
        { ...relay, ntorKey: relay.ntorKeys[0].publicKey, protocols },
        { congestionControl: true },
        31,
      );
    const { type, request } = start();
    for (const count of [1, MAX_BATCH]) {
      add(`${name}: answer, in a batch of ${count}`, count, () => {
        batch.putSecrets(relay);
        for (let slot = 0; slot < count; slot++) batch.putRequest(slot, type, request);
        handshakeHandlers.answerHandshakes({ memory: batch.memory, count, tapKeys: [], sendmeIncrement: 31 });
        if (!batch.answer(0)) throw new Error('the handshake failed');
      });
    }
  }
}

export function addParsers(add) {
  if (!existsSync(DOCUMENTS)) {
    console.error('The parsers are left out: they need the public documents in ../shared/netdocs.');
    return;
  }
  for (const [name, file, parse] of [
    ['a server descriptor', 'server-2026-a', parseServerDescriptor],
    ['a microdescriptor', 'microdesc-2026-a', parseMicrodescriptor],
    ['a consensus of 6,088 relays', 'consensus-microdesc-2022-11-19', parseConsensus],
  ]) {
    const source = readFileSync(new URL(`${file}.txt`, DOCUMENTS));
    add(`parse ${name}`, 1, () => parse(source));
  }
}
