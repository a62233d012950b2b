import { randomBytes } from 'node:crypto';
import { fromHex, secretsEqual, toHex } from '../../../shared/bytes/encoding.ts';
import { hmacSha256 } from '../../../shared/crypto/digests.ts';
import type { Options } from '../../../shared/options/options.ts';
import { TOR_VERSION } from '../../../shared/options/options.ts';
import type { Live } from '../../../shared/util/signal.ts';
import { VERSION } from '../../../shared/version.ts';
import { isPasswordOf } from '../torrc/hashed-password.ts';
import { OK, type Reply } from './reply.ts';
import { type Command, fields, parseNumber, quote, refuse, words } from './syntax.ts';

/** Controllers choose their features by the version, so it is that of the tor we stand in for. */
export const CONTROL_VERSION = `${TOR_VERSION} (Ramson-${VERSION})`;

export const NONCE_BYTES = 32;
export const SERVER_KEY = 'Tor safe cookie authentication server-to-controller hash';
export const CONTROLLER_KEY = 'Tor safe cookie authentication controller-to-server hash';

export interface AuthenticationDeps {
  readonly options: Live<
    Pick<Options, 'CookieAuthentication' | 'HashedControlPassword' | '__HashedControlSessionPassword'>
  >;
  readonly files: { readonly cookie: Buffer; readonly cookiePath: string };
}

/** How one connection proves itself. Any refusal before it has done so must close the connection. */
export class Authentication {
  readonly #deps: AuthenticationDeps;
  readonly #isLocal: boolean;
  #isDone = false;
  #hasAskedForInfo = false;
  #expectedHash: Buffer | undefined;

  static granted(deps: AuthenticationDeps): Authentication {
    const authentication = new Authentication(deps, true);
    authentication.#isDone = true;
    return authentication;
  }

  /** `isLocal` says that only this host can reach the port. */
  constructor(deps: AuthenticationDeps, isLocal: boolean) {
    this.#deps = deps;
    this.#isLocal = isLocal;
  }

  get isDone(): boolean {
    return this.#isDone;
  }

  /** Undefined for a command that is somebody else's to answer, which takes authentication. */
  answer({ name, rest }: Command): Reply | undefined {
    const isChallenged = this.#expectedHash !== undefined;
    if (name === 'AUTHENTICATE') return this.#authenticate(rest);
    if (name === 'AUTHCHALLENGE' && (this.#isDone || !isChallenged)) return this.#challenge(rest);
    if (name === 'PROTOCOLINFO' && (this.#isDone || !(isChallenged || this.#hasAskedForInfo))) return this.#info(rest);
    return this.#isDone ? undefined : refuse(514, 'Authentication required.');
  }

  get #passwords(): readonly string[] {
    const { HashedControlPassword, __HashedControlSessionPassword } = this.#deps.options.current;
    return [...HashedControlPassword, ...__HashedControlSessionPassword];
  }

  #info(rest: string): Reply {
    const { options, files } = this.#deps;
    const bad = words(rest).find((word) => parseNumber(word, Number.MAX_SAFE_INTEGER) === undefined);
    if (bad !== undefined) refuse(513, `No such version ${quote(bad)}`);
    this.#hasAskedForInfo = true;
    const hasCookie = options.current.CookieAuthentication;
    const methods = [
      ...(hasCookie ? ['COOKIE', 'SAFECOOKIE'] : []),
      ...(this.#passwords.length > 0 ? ['HASHEDPASSWORD'] : []),
    ];
    return [
      'PROTOCOLINFO 1',
      fields(['AUTH'], {
        METHODS: methods.join() || 'NULL',
        COOKIEFILE: hasCookie ? quote(files.cookiePath) : undefined,
      }),
      `VERSION Tor=${quote(CONTROL_VERSION)}`,
      ...OK,
    ];
  }

  #challenge(rest: string): Reply {
    const { options, files } = this.#deps;
    const [method] =
      /^SAFECOOKIE(?:[ \t]+|$)/i.exec(rest) ?? refuse(513, 'AUTHCHALLENGE only supports SAFECOOKIE authentication');
    if (!options.current.CookieAuthentication) refuse(515, 'Cookie authentication is disabled');
    if (rest === method) refuse(512, 'Wrong number of arguments for AUTHCHALLENGE');
    const theirs = parseBytes(rest.slice(method.length)) ?? refuse(513, 'Invalid base16 client nonce');
    const ours = randomBytes(NONCE_BYTES);
    const message = Buffer.concat([files.cookie, theirs, ours]);
    this.#expectedHash = hmacSha256(CONTROLLER_KEY, message);
    return [
      fields(['AUTHCHALLENGE'], { SERVERHASH: toHex(hmacSha256(SERVER_KEY, message)), SERVERNONCE: toHex(ours) }),
    ];
  }

  #authenticate(rest: string): Reply {
    this.#isDone = false;
    const secret = parseBytes(rest) ?? refuse(551, 'Invalid hexadecimal encoding. A password goes in double quotes.');
    const fault = this.#faultOf(secret);
    if (fault) refuse(515, `Authentication failed: ${fault}`);
    this.#expectedHash = undefined;
    this.#isDone = true;
    return OK;
  }

  /** stem tells one failure from another by these words. */
  #faultOf(secret: Buffer): string | undefined {
    const { options, files } = this.#deps;
    const unless = (isGood: boolean, fault: string): string | undefined => (isGood ? undefined : fault);
    if (this.#expectedHash) {
      return unless(secretsEqual(secret, this.#expectedHash), 'Safe cookie response did not match expected value.');
    }
    const hasCookie = options.current.CookieAuthentication;
    if (hasCookie && secretsEqual(secret, files.cookie)) return undefined;
    if (this.#passwords.some((hashed) => isPasswordOf(hashed, secret))) return undefined;
    if (this.#passwords.length > 0) {
      return `Password did not match HashedControlPassword ${hasCookie ? '*or* authentication cookie.' : 'value from configuration'}`;
    }
    if (!hasCookie)
      return unless(this.#isLocal, 'A ControlPort that other hosts can reach needs a password or a cookie.');
    return secret.length === files.cookie.length
      ? 'Authentication cookie did not match expected value.'
      : 'Wrong length on authentication cookie.';
  }
}

/** One argument, in hex or in quotes. Here, unlike in other commands, a backslash only takes the next byte as it is. */
function parseBytes(text: string): Buffer | undefined {
  if (!text.startsWith('"')) return fromHex(text.trim());
  const [whole, inside = ''] =
    /^"([^"\\]*(?:\\.[^"\\]*)*)"/s.exec(text) ?? refuse(512, 'The closing quotation mark is missing');
  if (words(text.slice(whole.length)).length > 0) refuse(512, 'Too many arguments');
  return Buffer.from(inside.replace(/\\(.)/gs, '$1'), 'latin1');
}
