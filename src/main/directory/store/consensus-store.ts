import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { toHex } from '../../../shared/bytes/encoding.ts';
import type { ConsensusClaims } from '../../../shared/documents/consensus.ts';
import type { Flavor } from '../../../shared/documents/consensus-entries.ts';
import { requireMajority, type SignatureTally } from '../../../shared/documents/consensus-signatures.ts';
import { RelayTable } from '../../../shared/documents/relay-table.ts';
import { PeerError } from '../../../shared/errors.ts';
import type { ReadConsensus } from '../../../shared/jobs/directory.ts';
import { Signal } from '../../../shared/util/signal.ts';
import { DAY_MS, formatTime } from '../../../shared/util/time.ts';
import { replaceFile } from '../../runtime/files.ts';
import { digestKey } from '../digests.ts';
import { SharedDocument } from '../http/shared-document.ts';
import { trustedIdentities } from '../settings.ts';
import type { CertStore } from './cert-store.ts';
import { DiskQueue, ignoreAbsence } from './disk-queue.ts';
import type { StoreDeps } from './store-deps.ts';

/** Digests and identities here are in upper-case hex, except `descriptorDigests`. */
export interface HeldConsensus {
  readonly claims: ConsensusClaims;
  readonly table: RelayTable;
  /** In the table's order, as keys of a DescriptorStore. */
  readonly descriptorDigests: readonly string[];
  readonly document: SharedDocument;
  readonly digestAsSigned: string;
  readonly wholeDigest: string;
  /** The authorities whose signatures it carries, unless we found them bad. */
  readonly signers: readonly string[];
}

/** A consensus that parses, and whose signatures are yet to be counted. */
export interface Candidate extends ReadConsensus {
  readonly text: Buffer;
}

const FILES = { ns: 'cached-consensus', microdesc: 'cached-microdesc-consensus' };
const LOADED_UNTIL_EXPIRED_FOR_MS = 5 * DAY_MS;

/** The newest consensus of one flavour that most of our authorities have signed. */
export class ConsensusStore {
  readonly flavor: Flavor;
  readonly changed = new Signal<HeldConsensus>();
  #current: HeldConsensus | undefined;
  #loading: Promise<void> | undefined;
  #isClosed = false;
  readonly #certs: CertStore;
  readonly #deps: StoreDeps;
  readonly #path: string;
  readonly #disk: DiskQueue;

  constructor(flavor: Flavor, certs: CertStore, deps: StoreDeps) {
    this.flavor = flavor;
    this.#certs = certs;
    this.#deps = deps;
    this.#path = join(deps.cacheDirectory, FILES[flavor]);
    this.#disk = new DiskQueue(deps.log);
  }

  get current(): HeldConsensus | undefined {
    return this.#current;
  }

  /** Reads the file, the first time that it is called. */
  load(): Promise<void> {
    const { clock, log } = this.#deps;
    this.#loading ??= this.#disk.run(`read ${FILES[this.flavor]}`, async () => {
      try {
        await this.#certs.load();
        const bytes = await readFile(this.#path).catch(ignoreAbsence);
        const candidate = bytes && (await this.parse(bytes));
        if (!candidate || candidate.claims.validUntilMs < clock.wallMs() - LOADED_UNTIL_EXPIRED_FOR_MS) return;
        this.#install(candidate, await this.tally(candidate));
      } catch (error) {
        if (!(error instanceof PeerError)) throw error;
        log.notice('dir', `Not using ${this.#path}: ${error.message}. A new one will be fetched.`);
      }
    });
    return this.#loading;
  }

  /** Takes a whole consensus, or a diff from `base`. */
  async parse(bytes: Buffer, base?: Buffer): Promise<Candidate> {
    const read = await this.#deps.workers.run('readConsensus', { bytes, base });
    return { ...read, text: read.patched ?? bytes };
  }

  tally({ claims }: Candidate): Promise<SignatureTally> {
    const { clock, settings, workers } = this.#deps;
    const authorities = trustedIdentities(settings.current);
    const trust = { authorities, certificates: this.#certs.all, nowMs: clock.wallMs() };
    return workers.run('tallySignatures', { signatures: claims.signatures, trust });
  }

  /** Throws a PeerError unless it would replace the one that we hold. */
  checkIsNewer({ claims }: Candidate): void {
    if (claims.flavor !== this.flavor) throw new PeerError(`it is of the ${claims.flavor} flavour`);
    if (this.#current && claims.validAfterMs <= this.#current.claims.validAfterMs) {
      throw new PeerError(`it dates from ${formatTime(claims.validAfterMs)}, and is no newer than ours`);
    }
  }

  /** Makes it the current consensus, or throws a PeerError that says why not. */
  accept(candidate: Candidate, tally: SignatureTally): void {
    this.#install(candidate, tally);
    void this.#disk.run(`write ${FILES[this.flavor]}`, () => replaceFile(this.#path, candidate.text));
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.#disk.close();
  }

  #install(candidate: Candidate, tally: SignatureTally): void {
    requireMajority(tally);
    this.checkIsNewer(candidate);
    if (this.#isClosed) return;
    const { claims, text, wholeDigest } = candidate;
    const table = new RelayTable(claims.relays);
    const signers = claims.signatures.filter(({ identity }) => !tally.bad.some((other) => other.equals(identity)));
    this.#current = {
      claims,
      table,
      descriptorDigests: Array.from({ length: table.length }, (_, index) => digestKey(table.digest(index))),
      document: new SharedDocument(text),
      digestAsSigned: toHex(claims.signedDigest),
      wholeDigest: toHex(wholeDigest),
      signers: [...new Set(signers.map(({ identity }) => toHex(identity)))],
    };
    this.changed.emit(this.#current);
  }
}
