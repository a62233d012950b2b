import { setTimeout as delay } from 'node:timers/promises';
import { toBase64 } from '../../../shared/bytes/encoding.ts';
import { ephemeralSigner } from '../../../shared/crypto/ed25519.ts';
import { signOuterLayer } from '../../../shared/onion/descriptor/outer.ts';
import { FETCH_PREFIX, PUBLISH_PATH } from '../../../shared/onion/hsdir-protocol.ts';
import { toDuplex } from '../../circuit/duplex.ts';
import type { OriginCircuit } from '../../circuit/origin-circuit.ts';
import { besideExitDownload } from './download.ts';
import { fixedCircuits } from './exit-scenarios.ts';
import { Peer } from './peer.ts';
import { OVERFILL, repeat, type Scenario } from './scenario.ts';

/** In base64 this is just under the 50,000 bytes that an HSDir takes. */
const SEALED = Buffer.alloc(36_000, 1);
const DESCRIPTOR_BYTES = 49_000;
/** Between them they fill a circuit's queue. */
const DESCRIPTORS_PER_CIRCUIT = 3;
const COMPRESSED_PATHS = ['/tor/status-vote/current/consensus-microdesc.z', '/tor/server/all.z'];
const UPLOADERS = 16;
/** Several times the fifth of the limit that an HSDir keeps. */
const UPLOADS_SHARE_OF_LIMIT = 0.6;
const LEAST_UPLOADS = 2000;

export const DIRECTORY_READERS: Scenario = {
  name: 'directory-readers',
  protocols: 'HSDir=2',
  about: 'thousands of requests for large and for compressed documents, on a link that stops reading',
  prepare: besideExitDownload(async (stage) => {
    const peer = await Peer.start(stage);
    const count = (OVERFILL * stage.limitBytes) / (DESCRIPTORS_PER_CIRCUIT * DESCRIPTOR_BYTES);
    const [first, ...circuits] = await fixedCircuits(stage, peer, count);
    // A small network has no large document, so we give the relay one.
    const key = first && (await upload(first));
    if (!key) throw new Error('the relay did not store a descriptor');
    const paths = [...Array(DESCRIPTORS_PER_CIRCUIT).fill(FETCH_PREFIX + toBase64(key)), ...COMPRESSED_PATHS];
    peer.stopReading();
    const asked = await repeat(stage, circuits.length, 1, async (index) => {
      const { streams } = circuits[index] as OriginCircuit;
      for (const path of paths)
        if (streams.canOpen) streams.beginDir().write(Buffer.from(`GET ${path} HTTP/1.0\r\n\r\n`));
      // With no answers to go by, this keeps the requests from outrunning the relay.
      await delay(1);
      return true;
    });
    return `${asked * paths.length} requests`;
  }),
};

export const HSDIR_FLOOD: Scenario = {
  name: 'hsdir-flood',
  protocols: 'HSDir=2',
  about: 'valid onion-service descriptors of the largest size, each under a new key',
  prepare: besideExitDownload(async (stage) => {
    const circuits = await fixedCircuits(stage, await Peer.start(stage), UPLOADERS);
    const count = Math.max(LEAST_UPLOADS, (UPLOADS_SHARE_OF_LIMIT * stage.limitBytes) / DESCRIPTOR_BYTES);
    const stored = await repeat(stage, count, UPLOADERS, async (index) => {
      const circuit = circuits[index % circuits.length];
      return circuit?.streams.canOpen === true && (await upload(circuit)) !== undefined;
    });
    if (stored === 0) throw new Error('the relay stored no descriptor');
    return `${stored} descriptors stored`;
  }),
};

/** Returns the key under which the relay stored it, if it did. */
async function upload(circuit: OriginCircuit): Promise<Buffer | undefined> {
  const blinded = ephemeralSigner();
  const text = signOuterLayer(
    { blinded, signer: blinded },
    { revision: 1n, superencrypted: SEALED, nowMs: Date.now() },
  );
  const stream = toDuplex(circuit.streams.beginDir());
  let answer = '';
  stream
    .on('error', () => {})
    .on('data', (piece) => {
      answer += piece;
    });
  stream.write(`POST ${PUBLISH_PATH} HTTP/1.0\r\nContent-Length: ${text.length}\r\n\r\n${text}`);
  await new Promise((resolve) => stream.on('close', resolve));
  return /^HTTP\/1\.\d 200 /.test(answer) ? blinded.publicKey : undefined;
}
