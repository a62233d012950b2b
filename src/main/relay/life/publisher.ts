import { toHex } from '../../../shared/bytes/encoding.ts';
import type { Options } from '../../../shared/options/options.ts';
import { type Live, Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import type { Directory, UploadResult } from '../../directory/directory.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Log } from '../../runtime/log.ts';
import type { OwnDescriptor, SignedClaims } from './own-descriptor.ts';

const FIRST_RETRY_MS = SECOND_MS / 2;
const LONGEST_RETRY_MS = 20 * MINUTE_MS;
const HTTP_OK = 200;

type PublishOptions = Pick<Options, 'PublishServerDescriptor' | 'BridgeRelay'>;

interface PublisherDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly options: Live<PublishOptions>;
  readonly descriptor: Pick<OwnDescriptor, 'current' | 'changed'>;
  readonly directory: Pick<Directory, 'uploadDescriptor'>;
  /** The ORPorts are known to be reachable, and the network may be used. */
  readonly mayPublish: () => boolean;
}

/** Posts each new descriptor to the authorities, again and again until most of them have answered. */
export class Publisher {
  /** One authority's answer. */
  readonly answered = new Signal<UploadResult>();
  readonly #deps: PublisherDeps;
  readonly #stops: (() => void)[];
  /** The descriptor and audience of the last upload that needs no repeating. */
  #done: string | undefined;
  #isAccepted = false;
  #isUploading = false;
  #retry: Timer | undefined;
  #retryMs = FIRST_RETRY_MS;
  #closed = false;

  constructor(deps: PublisherDeps) {
    this.#deps = deps;
    this.#stops = [deps.descriptor.changed.on(() => this.consider())];
  }

  /** Whether an authority has taken a descriptor of ours. */
  get isAccepted(): boolean {
    return this.#isAccepted;
  }

  /** Uploads the current descriptor, if that is allowed and still to be done. */
  consider(): void {
    const { descriptor, options, mayPublish, log } = this.#deps;
    const signed = descriptor.current;
    const audience = audienceOf(options.current);
    if (this.#closed || this.#isUploading || !signed || !audience || !mayPublish()) return;
    const task = `${audience} ${signed.digest.toString('hex')}`;
    if (task === this.#done) return;
    this.#retry?.cancel();
    this.#isUploading = true;
    this.#upload(signed, audience)
      .catch((error) => {
        log.bug('publishing our descriptor', error);
        return false;
      })
      .then((wasHeard) => {
        this.#isUploading = false;
        if (wasHeard) this.#done = task;
        this.#considerLater(wasHeard);
      });
  }

  close(): void {
    this.#closed = true;
    for (const stop of this.#stops) stop();
    this.#retry?.cancel();
  }

  #considerLater(wasHeard: boolean): void {
    if (this.#closed) return;
    this.#retry = this.#deps.clock.after(wasHeard ? 0 : this.#retryMs, () => this.consider());
    this.#retryMs = wasHeard ? FIRST_RETRY_MS : Math.min(1.5 * this.#retryMs, LONGEST_RETRY_MS);
  }

  /** A refusal is an answer too: the same document would be refused again. */
  async #upload({ descriptor, extraInfo }: SignedClaims, audience: 'v3' | 'bridge'): Promise<boolean> {
    const { directory, log } = this.#deps;
    const results = await directory.uploadDescriptor(descriptor + extraInfo, audience);
    for (const result of results) {
      this.#isAccepted ||= result.status === HTTP_OK;
      this.#report(result);
      this.answered.emit(result);
    }
    const answers = results.filter(({ status }) => status !== undefined && status < 500);
    if (results.length === 0) log.warn('dir', `There is no ${audience} authority to publish our descriptor to.`);
    return results.length === 0 || answers.length > results.length / 2;
  }

  #report({ authority, status, reason }: UploadResult): void {
    const { log } = this.#deps;
    const name = authority.nickname ?? toHex(authority.rsaId);
    if (status === HTTP_OK) log.info('dir', `The authority ${name} has accepted our descriptor.`);
    else if (status === undefined)
      log.info('dir', `Could not upload our descriptor to the authority ${name}: ${reason}`);
    else log.warn('dir', `http status ${status} ("${reason}") response from the authority ${name} to our descriptor.`);
  }
}

/** A bridge's address never goes to the public authorities, whatever the option says. */
function audienceOf({ PublishServerDescriptor, BridgeRelay }: PublishOptions): 'v3' | 'bridge' | undefined {
  const words = PublishServerDescriptor.map((word) => word.toLowerCase());
  if (words.includes('1') || words.includes('v3')) return BridgeRelay ? 'bridge' : 'v3';
  return words.includes('bridge') ? 'bridge' : undefined;
}
