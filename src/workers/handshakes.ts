import { randomBytes } from 'node:crypto';
import { HandshakeType } from '../shared/cells/constants.ts';
import { wipe } from '../shared/crypto/digests.ts';
import type { HandshakeAnswer } from '../shared/crypto/handshakes/hop-keys.ts';
import { readNtor } from '../shared/crypto/handshakes/ntor.ts';
import { readNtorV3 } from '../shared/crypto/handshakes/ntor-v3.ts';
import { multiplyTogether, type PendingRequest } from '../shared/crypto/handshakes/responder.ts';
import { answerTap } from '../shared/crypto/handshakes/tap.ts';
import { CURVE_KEY_BYTES } from '../shared/crypto/raw-keys.ts';
import { PeerError } from '../shared/errors.ts';
import { HandshakeBatch, type HandshakeJobs } from '../shared/jobs/handshakes.ts';
import type { Handlers } from '../shared/jobs/jobs.ts';
import { loadPrimitives } from '../shared/native/primitives.ts';

const primitives = loadPrimitives();

export const handshakeHandlers: Handlers<HandshakeJobs> = {
  answerHandshakes({ memory, count, tapKeys, sendmeIncrement }) {
    const startMs = performance.now();
    const batch = new HandshakeBatch(memory);
    const relay = { ...batch.secrets(), sendmeIncrement };
    const peerFaults: string[] = [];
    const bugs: unknown[] = [];
    const alone = (step: () => void): void => {
      try {
        step();
      } catch (error) {
        if (error instanceof PeerError) peerFaults.push(error.message);
        else bugs.push(error);
      }
    };
    const deliver = (slot: number, answer: HandshakeAnswer): void => {
      batch.putAnswer(slot, answer);
      wipe(answer.keyStream);
    };
    const pending: PendingRequest<void>[] = [];
    const read = (slot: number): void => {
      const { type, request } = batch.request(slot);
      if (type === HandshakeType.TAP) {
        deliver(slot, answerTap(request, tapKeys));
      } else {
        const { onionKey, clientKey, answer } = (type === HandshakeType.NTOR ? readNtor : readNtorV3)(relay, request);
        pending.push({ onionKey, clientKey, answer: (...products) => deliver(slot, answer(...products)) });
      }
    };
    for (let slot = 0; slot < count; slot++) alone(() => read(slot));
    alone(() => multiplyTogether(primitives, pending, randomBytes(pending.length * CURVE_KEY_BYTES)).forEach(alone));
    wipe(...relay.ntorKeys.map((key) => key.secret));
    return { peerFaults, bugs, busyMs: performance.now() - startMs };
  },
};
