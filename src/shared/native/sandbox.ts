/** What c/sandbox.c exports. Where the system refuses, each throws its reason. */
export interface SandboxCalls {
  /** Whether this process can make rings, and so whether libuv may have made some. */
  hasIoUring(): boolean;
  /**
   * Replaces this process, under the same id, with one that cannot make rings. `command` is the program's path and then
   * its whole argv, each ending in a zero byte. Descriptors up to `lastKeptFd` stay open, and so does `alsoKeptFd`.
   * `input`, unless it is empty, becomes standard input.
   */
  restartWithoutIoUring(command: Uint8Array, lastKeptFd: number, input: Uint8Array, alsoKeptFd: number): never;
  /** Puts every thread under a seccomp filter, for good. With `runsPrograms` it is the loose one. */
  filterCalls(runsPrograms: boolean, hasRings: boolean): void;
  landlockVersion(): number;
  /** Returns the descriptor of a Landlock ruleset that denies these rights, except where a rule grants them. */
  createRuleset(rights: number): number;
  addRule(ruleset: number, pathFd: number, rights: number): void;
  /** Puts these threads under the ruleset, for good. Returns how many of them could not be. */
  restrictThreads(ruleset: number, threadIds: Int32Array): number;
}
