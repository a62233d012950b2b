export const SECOND_MS = 1000;
export const MINUTE_MS = 60 * SECOND_MS;
export const HOUR_MS = 60 * MINUTE_MS;
export const DAY_MS = 24 * HOUR_MS;
export const DAY_SECONDS = DAY_MS / SECOND_MS;

/** `YYYY-MM-DD HH:MM:SS` in UTC, as in documents and the state file. */
export function formatTime(wallMs: number): string {
  return new Date(wallMs).toISOString().slice(0, 19).replace('T', ' ');
}

export function parseTime(text: string): number | undefined {
  if (!/^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d$/.test(text)) return undefined;
  const wallMs = Date.parse(`${text.replace(' ', 'T')}Z`);
  // Date.parse turns 30 February into a day in March.
  return wallMs >= 0 && formatTime(wallMs) === text ? wallMs : undefined;
}
