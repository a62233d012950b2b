/** Where a group of streams sends its messages: one hop, or the legs of a conflux set. */
export interface Route {
  readonly hasCongestionControl: boolean;
  /** How many bytes the next DATA cell may carry; 0 while the window is full or the circuit is blocked. */
  dataRoom(): number;
  /** Only directly after `dataRoom` has allowed it. */
  sendData(streamId: number, source: Buffer, from: number, length: number, nowMs: number): void;
  send(command: number, streamId: number, body: Buffer): void;
}
