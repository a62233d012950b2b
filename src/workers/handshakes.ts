import { randomBytes } from 'node:crypto';
import { HandshakeType } from '../shared/cells/constants.ts';
import { wipe } from '../shared/crypto/digests.ts';
import type { HandshakeAnswer } from '../shared/crypto/handshakes/hop-keys.ts';
import { answerNtor } from '../shared/crypto/handshakes/ntor.ts';
import { answerNtorV3 } from '../shared/crypto/handshakes/ntor-v3.ts';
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
    const random = randomBytes(count * CURVE_KEY_BYTES);
    const answer = (slot: number): HandshakeAnswer => {
      const { type, request } = batch.request(slot);
      if (type === HandshakeType.TAP) return answerTap(request, tapKeys);
      const secret = random.subarray(slot * CURVE_KEY_BYTES, (slot + 1) * CURVE_KEY_BYTES);
      return (type === HandshakeType.NTOR ? answerNtor : answerNtorV3)(primitives, relay, request, secret);
    };
    const peerFaults: string[] = [];
    const bugs: unknown[] = [];
    for (let slot = 0; slot < count; slot++) {
      try {
        const answered = answer(slot);
        batch.putAnswer(slot, answered);
        wipe(answered.keyStream);
      } catch (error) {
        if (error instanceof PeerError) peerFaults.push(error.message);
        else bugs.push(error);
      }
    }
    wipe(random, ...relay.ntorKeys.map((key) => key.secret));
    return { peerFaults, bugs, busyMs: performance.now() - startMs };
  },
};
