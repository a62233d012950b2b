import { BASE_POINT, type Factors, type Primitives, portablePrimitives } from '../crypto/handshakes/primitives.ts';
import { type HandshakeCalls, nativePrimitives } from './handshake-calls.ts';
import { loadBuiltAddon } from './load.ts';

const hex = (text: string): Buffer => Buffer.from(text, 'hex');

/** From RFC 7748, section 6.1. */
const ALICE_SECRET = '77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a';
const ALICE_PUBLIC = '8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a';
const BOB_SECRET = '5dab087e624a8a4b79e17f8b83800ee66f3bb1292618b6fd1c2f8b27ff88e0eb';
const BOB_PUBLIC = 'de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f';
const SHARED = '4a5d9d5ba4ce2de1728e3bf480350f25e07e21c947d19e3376f09b3c1e161742';

/**
 * The fastest primitives for circuit handshakes that work here. Call it once and keep the result.
 * RAMSON_X25519=openssl leaves the curve to OpenSSL even where the kernel's own vector code could run.
 */
export function loadPrimitives(createCalls?: (useLanes: boolean) => HandshakeCalls): Primitives {
  for (const useLanes of process.env.RAMSON_X25519 === 'openssl' ? [false] : [true, false]) {
    try {
      const primitives = nativePrimitives((createCalls ?? loadBuiltAddon().createHandshakeCalls)(useLanes));
      if (givesKnownAnswers(primitives)) return primitives;
    } catch {
      // A kernel that is missing or does not load is reported by loadNative.
    }
  }
  return portablePrimitives();
}

/** Each case runs twice, to reach all eight lanes. */
function givesKnownAnswers(primitives: Primitives): boolean {
  const cases: Factors[] = [
    [hex(ALICE_SECRET), BASE_POINT],
    [hex(BOB_SECRET), BASE_POINT],
    [hex(ALICE_SECRET), hex(BOB_PUBLIC)],
    [hex(BOB_SECRET), hex(ALICE_PUBLIC)],
  ];
  return primitives.x25519([...cases, ...cases]).equals(hex((ALICE_PUBLIC + BOB_PUBLIC + SHARED + SHARED).repeat(2)));
}
