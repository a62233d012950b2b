/** Something that the event loop wakes a thread for: its sockets, or a ring. */
export interface Source {
  /** Handles a turn's worth of what has come. True if more is known to be waiting. */
  poll(): boolean;
  /** Whether what comes from now on wakes the thread. If not, somebody must `poll`. */
  setWaking(isWaking: boolean): void;
}

/** Serves a source each time that it wakes the thread. */
export function serveAtOnce(source: Source): void {
  source.poll();
  source.setWaking(true);
}
