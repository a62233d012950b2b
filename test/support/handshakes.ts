import { randomBytes } from 'node:crypto';
import { readNtor } from '../../src/shared/crypto/handshakes/ntor.ts';
import { readNtorV3 } from '../../src/shared/crypto/handshakes/ntor-v3.ts';
import { multiplyTogether } from '../../src/shared/crypto/handshakes/responder.ts';

export const answerAlone = (primitives, pending, secret = randomBytes(32)) =>
  multiplyTogether(primitives, [pending], secret)[0]();

/** The relay's end of one handshake, without a worker. */
export const answerNtor = (primitives, relay, request, secret = undefined) =>
  answerAlone(primitives, readNtor(relay, request), secret);

export const answerNtorV3 = (primitives, relay, request, secret = undefined) =>
  answerAlone(primitives, readNtorV3(relay, request), secret);
