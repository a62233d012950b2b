import { type Primitives, portablePrimitives } from '../crypto/handshakes/primitives.ts';

/** The fastest primitives for circuit handshakes that this installation has. Call it once and keep the result. */
export function loadPrimitives(): Primitives {
  return portablePrimitives();
}
