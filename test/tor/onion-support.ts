import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const VIRTUAL_PORT = 80;
/** One consensus lasts the whole test. C tor warns if the time period changes while it fetches a descriptor. */
export const votingIntervalSeconds = 900;

export const pathIn = (node, name) => join(node.daemon.dataDirectory, name);

export const SINGLE_HOP = ['SocksPort 0', 'HiddenServiceSingleHopMode 1', 'HiddenServiceNonAnonymousMode 1'];

export function writeInto(folder, name, text) {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  writeFileSync(join(folder, name), text);
}

/** The torrc lines of a service whose folder is `name` in the node's DataDirectory. */
export const serviceLines = (node, name, target, ...more) =>
  [`HiddenServiceDir ${pathIn(node, name)}`, `HiddenServicePort ${VIRTUAL_PORT} ${target}`, ...more].map(
    (line) => `+${line}`,
  );

/** Has C tor or Ramson take on more torrc lines, and waits until the named services can be reached. */
export async function publish(node, lines, ...names) {
  const { daemon } = node;
  const from = daemon.log.length;
  const controller = daemon.program === 'tor' ? await node.controller() : undefined;
  await controller?.subscribe('HS_DESC');
  daemon.configure(lines);
  daemon.signal('SIGHUP');
  const targets = {};
  for (const name of names) {
    const host = await daemon.waitUntil('a hostname file', () => node.readFile(`${name}/hostname`).trim() || undefined);
    const address = host.replace('.onion', '');
    if (controller) await daemon.waitUntil('both descriptors to be stored', () => hasUploaded(controller, address));
    else await daemon.waitForLog(new RegExp(`${address} has been published`), { from });
    targets[name] = { host, port: VIRTUAL_PORT };
  }
  return targets;
}

/** An upload whose circuit fails may never be reported, so most will do. */
function hasUploaded({ events }, address) {
  const about = (action) => events.filter((event) => event.startsWith(`HS_DESC ${action} ${address} `));
  const descriptors = new Set(about('UPLOAD').map((event) => event.split(' ')[5]));
  return descriptors.size >= 2 && about('UPLOADED').length > 0.7 * about('UPLOAD').length;
}
