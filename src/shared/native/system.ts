import type { SandboxCalls } from './sandbox.ts';

/** The system calls that Node does not offer. They exist only with the C kernel. */
export interface System {
  /** Fills `out` with cwnd, unacked, mss and notsent. False where the system or the socket cannot tell. */
  socketFigures(fd: number, out: Int32Array): boolean;
  /** Gives the C heap's free pages back to the system. It can take some milliseconds. */
  trimHeap(): void;
  /** Takes the lock that C tor takes, until `fd` is closed. False if another holds it; any other failure throws. */
  lockFile(fd: number): boolean;
  /** Raises the soft limit on open files to the hard limit, and returns the limit now in force. */
  raiseDescriptorLimit(): number;
  /** Whether the process could open `count` more files, which is at most 256. */
  hasFreeDescriptors(count: number): boolean;
  /** A TCP socket with this source address, whose port is chosen only when it connects. -1 if there is none to be had. */
  openBoundSocket(address: string): number;
  /** A socket for `sendDatagram`, or -1. */
  openDatagramSocket(): number;
  /**
   * Sends to a Unix datagram socket without waiting, from `fd` or else from a socket opened for the call. A leading `@`
   * means an abstract name. False if it was not sent.
   */
  sendDatagram(unixPath: string, bytes: Uint8Array, fd?: number): boolean;
  /** The id of a child process that has ended, which stays a zombie. 0 if there is none. */
  endedChild(): number;
  /** Lets a zombie go. False if it is none of ours. */
  reapChild(pid: number): boolean;
  /** Where a connection was going before the firewall redirected it. */
  originalDestination(fd: number): { address: string; port: number } | undefined;
  /** Sets the size of both of a socket's buffers. False if the system refused. */
  setSocketBuffers(fd: number, bytes: number): boolean;
  /** Sets whether other processes of the same user may look inside this one. False where that cannot be done. */
  allowDebuggers(isAllowed: boolean): boolean;
  /** Undefined but on Linux, for x86-64 and arm64. */
  sandboxCalls(): SandboxCalls | undefined;
  /** Sets the limit of this thread's V8 old generation, up or down. False if this Node does not allow it. */
  limitScriptHeap(bytes: number): boolean;
  /** Starts a collection that runs in small steps and gives pages back. False if this Node does not allow it. */
  startCollecting(): boolean;
}
