import { existsSync } from 'node:fs';

const OF_RAMSON = '/usr/share/ramson/service-defaults-torrc';
const OF_TOR = '/usr/share/tor/tor-service-defaults-torrc';

/** The defaults file of Ramson's Debian package, or else that of tor's. They say the same, and neither need exist. */
export function serviceDefaultsPath(): string {
  return existsSync(OF_RAMSON) ? OF_RAMSON : OF_TOR;
}
