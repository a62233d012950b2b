export interface AuthoritySettings {
  /** Such as `cc_alg=2`. */
  consensusParams: readonly string[];
  /** It must divide half an hour, and be at least 10. */
  votingIntervalSeconds: number;
}

/** What a lab's network needs from its directory authority, whichever program that is. */
export interface Authority {
  /** The `DirAuthority` line that the other nodes need. */
  readonly torrcLine: string;
  /** What else a client needs in order to bootstrap. */
  readonly clientLines: readonly string[];
  /** Publishes a consensus with all of these relays as soon as it can, and resolves when it has. */
  list(fingerprints: readonly string[]): Promise<void>;
}
