import type { CipherKind, Kernel } from '../../shared/native/kernel.ts';
import type { HopTerms } from './hop.ts';

const KH_BYTES = 20;

export interface KeyedHop extends HopTerms {
  /** The handshake's KH as latin-1 text: one of these is kept for each circuit, and a Buffer costs far more. */
  readonly binding: string;
}

/** Keys a cipher from a finished handshake, and wipes the key stream. */
export function keyHop(
  kernel: Kernel,
  end: 'client' | 'relay',
  {
    keyStream,
    cipher: kind,
    sendmeIncrement,
  }: { keyStream: Buffer; cipher: CipherKind; sendmeIncrement: number | undefined },
): KeyedHop {
  const keyBytes = keyStream.length - (kind === 'tor1-onion' ? 0 : KH_BYTES);
  const cipher = kernel.createCipher(kind, end, keyStream.subarray(0, keyBytes));
  const binding = keyStream.toString('latin1', keyBytes);
  keyStream.fill(0);
  return { kind, cipher, sendmeIncrement, binding };
}
