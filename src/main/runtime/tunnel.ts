import { Socket } from 'node:net';

/**
 * A connection through a proxy or a transport. Its user hears of 'connect' only once the far end has been reached,
 * and must neither read nor write before then. Reaching the proxy itself is 'reached'.
 */
export class Tunnel extends Socket {
  constructor() {
    super({ allowHalfOpen: true });
  }

  override emit(event: string | symbol, ...args: unknown[]): boolean {
    return super.emit(event === 'connect' ? 'reached' : (event as string), ...args);
  }

  /** The proxy has answered, and all that follows is the far end's. */
  open(): void {
    super.emit('connect');
  }
}
