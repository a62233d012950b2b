import { toHex } from '../../../shared/bytes/encoding.ts';
import { PUBLISH_PATH } from '../../../shared/onion/hsdir-protocol.ts';
import type { Signal } from '../../../shared/util/signal.ts';
import { MINUTE_MS, SECOND_MS } from '../../../shared/util/time.ts';
import { longName } from '../../client/paths/relay-rules.ts';
import type { Clock } from '../../runtime/clock.ts';
import { type Log, Sensitive } from '../../runtime/log.ts';
import type { OnionCircuits } from '../circuits.ts';
import type { DescriptorEvent } from '../descriptor-event.ts';
import type { ResponsibleDir } from '../hash-rings.ts';

const MAX_ANSWER_BYTES = 4096;
const FIRST_RETRY_MS = 2 * SECOND_MS;
const LONGEST_RETRY_MS = 30 * MINUTE_MS;

export function retryDelayMs(failures: number): number {
  return Math.min(FIRST_RETRY_MS * 2 ** failures, LONGEST_RETRY_MS);
}

export interface UploadsDeps {
  readonly clock: Clock;
  readonly log: Log;
  readonly circuits: Pick<OnionCircuits, 'askHsDir'>;
  readonly events: Signal<DescriptorEvent>;
  readonly address: string;
  readonly onProgress: () => void;
}

interface Upload {
  state: 'waiting' | 'sending' | 'stored' | 'rejected';
  failures: number;
  dueMs: number;
}

/** Takes one revision of a descriptor to each responsible directory, and tries again where no answer came. */
export class Uploads {
  readonly text: string;
  readonly #deps: UploadsDeps;
  readonly #blindedKey: Buffer;
  readonly #byDir = new Map<string, Upload>();
  #current: Upload[] = [];

  constructor(deps: UploadsDeps, text: string, blindedKey: Buffer) {
    this.#deps = deps;
    this.text = text;
    this.#blindedKey = blindedKey;
  }

  /** Some directory has it, and the others have each been tried. */
  get isPublished(): boolean {
    const isTried = ({ state, failures }: Upload): boolean => state === 'stored' || failures > 0;
    return this.#current.some(({ state }) => state === 'stored') && this.#current.every(isTried);
  }

  get isRejectedEverywhere(): boolean {
    return this.#current.length > 0 && this.#current.every(({ state }) => state === 'rejected');
  }

  /** `what` names the descriptor in the log. */
  sendTo(dirs: readonly ResponsibleDir[], what: string): void {
    const { clock, log, address } = this.#deps;
    this.#current = dirs.map((dir) => {
      const id = toHex(dir.hsDir.rsaId);
      const upload = this.#byDir.get(id) ?? { state: 'waiting', failures: 0, dueMs: 0 };
      this.#byDir.set(id, upload);
      if (upload.state === 'waiting' && clock.monotonicMs() >= upload.dueMs) {
        // chutney waits for these words.
        const [service, to] = [new Sensitive(address, 'client'), new Sensitive(longName(dir.hsDir), 'client')];
        log.info('rend', 'Service ', service, ` ${what} initiated upload request to `, to);
        this.#send(dir, upload).catch((error: unknown) => log.bug('uploading an onion service descriptor', error));
      }
      return upload;
    });
  }

  async #send(dir: ResponsibleDir, upload: Upload): Promise<void> {
    const { clock, circuits, events, address, onProgress } = this.#deps;
    const about = { address, blindedKey: this.#blindedKey, hsDir: dir.hsDir };
    upload.state = 'sending';
    events.emit({ action: 'UPLOAD', ...about, ...dir });
    const request = { path: PUBLISH_PATH, body: this.text, maxBodyBytes: MAX_ANSWER_BYTES };
    const status = (await circuits.askHsDir('service-hsdir', dir.hsDir, address, request))?.status;
    if (status === 200) {
      upload.state = 'stored';
      events.emit({ action: 'UPLOADED', ...about });
    } else {
      upload.state = status === 400 ? 'rejected' : 'waiting';
      upload.dueMs = clock.monotonicMs() + retryDelayMs(upload.failures++);
      events.emit({ action: 'FAILED', ...about, reason: status === 400 ? 'UPLOAD_REJECTED' : 'UNEXPECTED' });
    }
    onProgress();
  }
}
