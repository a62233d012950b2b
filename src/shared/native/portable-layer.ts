/** One direction of one hop's cipher. It works in place on a 509-byte body. */
export interface Layer {
  /** The SENDME tag of the last cell recognised or sealed. */
  readonly tag: Buffer;
  open(body: Buffer, command: number): boolean;
  wrap(body: Buffer, command: number): void;
  seal(body: Buffer, command: number): void;
  wipe(): void;
}
