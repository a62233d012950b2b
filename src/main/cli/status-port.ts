// The controller's side of control-spec's PROTOCOLINFO, AUTHCHALLENGE and AUTHENTICATE.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { fromHex, secretsEqual, toHex } from '../../shared/bytes/encoding.ts';
import { hmacSha256 } from '../../shared/crypto/digests.ts';
import { codeOf, messageOf, OperatorError } from '../../shared/errors.ts';
import { formatEndpoint } from '../../shared/policy/address.ts';
import { SECOND_MS } from '../../shared/util/time.ts';
import { Controller } from '../lab/controller.ts';
import { CONTROLLER_KEY, NONCE_BYTES, SERVER_KEY } from '../operator/control/authentication.ts';
import { COOKIE_BYTES } from '../operator/control/control-files.ts';
import { decode, parsePairs } from '../operator/control/syntax.ts';
import type { ControlAddress } from '../operator/status/find-port.ts';
import type { Asker } from '../operator/status/reading.ts';

const PATIENCE_SECONDS = 10;
const ABSENT = ['ENOENT', 'ECONNREFUSED'];
const AS_WHOM = 'Try it with sudo, or as the user that runs the relay.';

export interface StatusPort extends Asker {
  close(): void;
}

/** The first of the addresses that lets us in. Every failure, now or later, is an OperatorError. */
export async function openStatusPort(addresses: readonly ControlAddress[]): Promise<StatusPort> {
  const failures: OperatorError[] = [];
  for (const address of addresses) {
    try {
      return await open(address);
    } catch (error) {
      const code = codeOf(error) ?? '';
      if (ABSENT.includes(code)) continue;
      const cause = code === 'EACCES' ? `permission denied. ${AS_WHOM}` : `${messageOf(error)}.`;
      failures.push(
        error instanceof OperatorError ? error : new OperatorError(`Cannot use ${nameOf(address)}: ${cause}`),
      );
    }
  }
  throw (
    failures[0] ?? new OperatorError(`It is not running: nothing listens at ${addresses.map(nameOf).join(' or ')}.`)
  );
}

function nameOf(address: ControlAddress): string {
  return 'path' in address ? address.path : formatEndpoint(address);
}

async function open(address: ControlAddress): Promise<StatusPort> {
  const socket = connect(address).setNoDelay();
  const controller = new Controller(socket);
  let loss = `The connection to ${nameOf(address)} was closed.`;
  const patiently = async <T>(answer: Promise<T>): Promise<T> => {
    const timer = setTimeout(() => {
      loss = `${nameOf(address)} has not answered for ${PATIENCE_SECONDS} s.`;
      socket.destroy(new OperatorError(loss));
    }, PATIENCE_SECONDS * SECOND_MS);
    return answer.finally(() => clearTimeout(timer));
  };
  const ask = (command: string): Promise<string | undefined> =>
    patiently(controller.command(command)).then(
      ([line = '']) => line.replace(/^[^=]*=?\n?/, ''),
      () => (controller.isOpen ? undefined : Promise.reject(new OperatorError(loss))),
    );
  try {
    await patiently(once(socket, 'connect'));
    await patiently(authenticate(controller, nameOf(address)));
  } catch (error) {
    socket.destroy();
    throw socket.errored ?? error;
  }
  return {
    getInfo: (key) => ask(`GETINFO ${key}`),
    getConf: (option) => ask(`GETCONF ${option}`),
    close: () => controller.close(),
  };
}

/** Only SAFECOOKIE: with COOKIE, whoever had taken the port could name any file of ours and be sent it. */
async function authenticate(controller: Controller, name: string): Promise<void> {
  const fieldsOf = async (command: string) =>
    new Map((await controller.command(command)).flatMap(parsePairs).map(({ key, value = '' }) => [key, value]));
  const info = await fieldsOf('PROTOCOLINFO 1');
  const methods = info.get('METHODS')?.split(',') ?? [];
  if (methods.includes('NULL')) return void (await controller.command('AUTHENTICATE'));
  if (!methods.includes('SAFECOOKIE')) {
    throw new OperatorError(`${name} takes no cookie. Add "CookieAuthentication 1" to the torrc, and reload.`);
  }
  const cookie = readCookie(decode(info.get('COOKIEFILE') ?? ''));
  const nonce = randomBytes(NONCE_BYTES);
  const challenge = await fieldsOf(`AUTHCHALLENGE SAFECOOKIE ${toHex(nonce)}`);
  const bytes = (key: string): Buffer => fromHex(challenge.get(key) ?? '') ?? Buffer.alloc(0);
  const message = Buffer.concat([cookie, nonce, bytes('SERVERNONCE')]);
  if (!secretsEqual(bytes('SERVERHASH'), hmacSha256(SERVER_KEY, message))) {
    throw new OperatorError(`Whatever listens at ${name} does not know the cookie that it names.`);
  }
  await controller.command(`AUTHENTICATE ${toHex(hmacSha256(CONTROLLER_KEY, message))}`);
}

function readCookie(path: string): Buffer {
  try {
    if (statSync(path).size !== COOKIE_BYTES) throw new Error(`it is not ${COOKIE_BYTES} bytes long`);
    return readFileSync(path);
  } catch (error) {
    const cause = codeOf(error) === 'EACCES' ? `permission denied. ${AS_WHOM}` : `${messageOf(error)}.`;
    throw new OperatorError(`Cannot read the cookie ${path}: ${cause}`);
  }
}
