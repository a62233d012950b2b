import type { Log } from './log.ts';

/** Takes charge of closing a part, and returns it. */
export type Own = <Part extends { close(): unknown }>(part: Part) => Part;

/** Builds something out of parts, and adds a `close` that closes them once, the last first. A failure closes them too. */
export async function startParts<Whole extends object>(log: Log, assemble: (own: Own) => Promise<Whole>) {
  const parts: { close(): unknown }[] = [];
  const own: Own = (part) => {
    parts.push(part);
    return part;
  };
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    closing ??= closeInReverse(parts, log);
    return closing;
  };
  try {
    // Not by spreading, which would lose its getters.
    return Object.assign(await assemble(own), { close });
  } catch (error) {
    await close();
    throw error;
  }
}

async function closeInReverse(parts: readonly { close(): unknown }[], log: Log): Promise<void> {
  for (const part of parts.toReversed()) {
    try {
      await part.close();
    } catch (error) {
      log.bug('shutting down', error);
    }
  }
}
