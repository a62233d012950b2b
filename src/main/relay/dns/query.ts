// A stub resolver's query: RFC 1035, section 7, with the checks of RFC 5452, section 9.1, and draft-vixie-dnsext-dns0x20.
import { randomInt } from 'node:crypto';
import {
  DnsCode,
  DnsFlag,
  type DnsQuestion,
  type DnsResponse,
  encodeQuery,
  readAnswers,
} from '../../../shared/dns/message.ts';
import { codeOf, PeerError } from '../../../shared/errors.ts';
import type { Clock, Timer } from '../../runtime/clock.ts';
import type { Nameserver } from './nameserver.ts';
import { type DnsOutcome, type DnsReply, failure } from './outcome.ts';

/** A forger would have to guess port and id this often in a row, before the true answer, to turn the defence off. */
const MISMATCHES_UNTIL_FOLDING = 3;
const FAILURES: Readonly<Record<number, readonly [DnsOutcome, string]>> = {
  [DnsCode.MALFORMED]: ['format', 'it answers FORMERR'],
  [DnsCode.SERVER_FAILURE]: ['serverfailed', 'it answers SERVFAIL'],
  [DnsCode.NOT_IMPLEMENTED]: ['notimpl', 'it answers NOTIMP'],
  [DnsCode.REFUSED]: ['refused', 'it answers REFUSED'],
};

export interface QueryPlan {
  readonly clock: Clock;
  /** In the order in which to ask. Each is asked before the query fails. */
  readonly servers: readonly Nameserver[];
  readonly timeoutMs: number;
  /** Silent servers are asked again until there have been this many turns in all. */
  readonly attempts: number;
  readonly variesCase: boolean;
  readonly isTcpOnly: boolean;
  noteStray(): void;
}

/** One server's turn. It may take several messages to find a form that the server can answer. */
interface Turn {
  readonly server: Nameserver;
  mismatches: number;
  hasRefusedEdns: boolean;
  isOver: boolean;
}

interface Form {
  readonly overTcp: boolean;
  readonly withEdns: boolean;
}

/** Asks one question until it is answered. An answer that is late for its turn still counts. */
export class Query {
  readonly #plan: QueryPlan;
  readonly #question: DnsQuestion;
  readonly #done: (reply: DnsReply) => void;
  /** Those that have failed go; those that were silent go to the back. */
  readonly #waiting: Nameserver[];
  readonly #failed = new Set<Nameserver>();
  readonly #stops: (() => void)[] = [];
  #turns = 0;
  #timer: Timer | undefined;
  #isDone = false;

  /** `done` is called once, never during this call, and not at all after `cancel`. */
  constructor(plan: QueryPlan, question: DnsQuestion, done: (reply: DnsReply) => void) {
    this.#plan = plan;
    this.#question = question;
    this.#done = done;
    this.#waiting = [...plan.servers];
    this.#nextTurn('unknown');
  }

  cancel(): void {
    this.#isDone = true;
    this.#timer?.cancel();
    for (const stop of this.#stops.splice(0)) stop();
  }

  #finish(reply: DnsReply): void {
    this.cancel();
    this.#done(reply);
  }

  #nextTurn(lastOutcome: DnsOutcome): void {
    const { attempts, servers, isTcpOnly } = this.#plan;
    const server = this.#turns++ < Math.max(attempts, servers.length) ? this.#waiting.shift() : undefined;
    if (!server) return void this.#finish(failure(lastOutcome));
    // Some firewalls drop whatever has EDNS.
    const withEdns = !server.has('lacks EDNS') && !this.#failed.has(server);
    this.#send({ server, mismatches: 0, hasRefusedEdns: false, isOver: false }, { overTcp: isTcpOnly, withEdns });
  }

  #fail(turn: Turn, outcome: DnsOutcome, why: string): void {
    if (turn.isOver || this.#isDone) return;
    turn.isOver = true;
    this.#failed.add(turn.server);
    if (outcome === 'tor_timeout') this.#waiting.push(turn.server);
    turn.server.noteFailure(why);
    this.#nextTurn(outcome);
  }

  #send(turn: Turn, form: Form): void {
    const { clock, timeoutMs, variesCase, noteStray } = this.#plan;
    const { server } = turn;
    const isVaried = variesCase && !server.has('folds case');
    const sent = { ...this.#question, name: isVaried ? varyCase(this.#question.name) : this.#question.name };
    let isReplaced = false;
    const replace = (changes: Partial<Form>): void => {
      if (!isReplaced && !turn.isOver) this.#send(turn, { ...form, ...changes });
      isReplaced = true;
    };
    const responded = (response: DnsResponse): void => {
      const match = matchOf(response, sent);
      if (match === 'exact' || (match === 'but for case' && !isVaried)) {
        this.#judge(turn, form, response, replace);
        return;
      }
      noteStray();
      if (match === 'none' || isReplaced) return;
      if (++turn.mismatches >= MISMATCHES_UNTIL_FOLDING) server.noteQuirk('folds case');
      replace({});
    };
    const unreachable = (error: Error): void => {
      if (!isReplaced) this.#fail(turn, 'tor_timeout', `it cannot be reached (${codeOf(error) ?? error.message})`);
    };
    const pool = form.overTcp ? server.tcp : server.udp;
    this.#stops.push(pool.send((id) => encodeQuery(id, sent, form.withEdns), { responded, unreachable }));
    this.#timer?.cancel();
    this.#timer = clock.after(timeoutMs, () => this.#fail(turn, 'tor_timeout', 'it does not answer'));
  }

  #judge(turn: Turn, form: Form, response: DnsResponse, replace: (changes: Partial<Form>) => void): void {
    const { flags, answerCount } = response;
    const code = flags & DnsFlag.CODE;
    if (flags & DnsFlag.TRUNCATED) {
      if (form.overTcp) this.#fail(turn, 'truncated', 'it cuts its answers short');
      else replace({ overTcp: true });
    } else if (form.withEdns && (code === DnsCode.MALFORMED || code === DnsCode.NOT_IMPLEMENTED)) {
      turn.hasRefusedEdns = true;
      replace({ withEdns: false });
    } else if (code !== DnsCode.OK && code !== DnsCode.NO_SUCH_NAME) {
      this.#fail(turn, ...(FAILURES[code] ?? ['unknown', `it answers with code ${code}`]));
    } else if (
      code === DnsCode.OK &&
      !answerCount &&
      !(flags & (DnsFlag.RECURSION_AVAILABLE | DnsFlag.AUTHORITATIVE))
    ) {
      this.#fail(turn, 'refused', 'it does not recurse');
    } else {
      this.#accept(turn, code === DnsCode.OK ? replyOf(response, this.#question) : failure('notexist'));
    }
  }

  #accept(turn: Turn, reply: DnsReply): void {
    const { server } = turn;
    if (reply.outcome === 'truncated') return void this.#fail(turn, 'truncated', 'its answers are malformed');
    if (turn.hasRefusedEdns) server.noteQuirk('lacks EDNS');
    this.#finish(reply);
    server.noteAnswer();
    for (const other of this.#failed) if (other !== server) other.noteFault();
  }
}

/** A response without the question can report a failure, but never say anything about the name. */
function matchOf({ question, flags }: DnsResponse, sent: DnsQuestion): 'exact' | 'but for case' | 'none' {
  if (!question) return FAILURES[flags & DnsFlag.CODE] || flags & DnsFlag.TRUNCATED ? 'exact' : 'none';
  if (question.type !== sent.type || question.name.toLowerCase() !== sent.name.toLowerCase()) return 'none';
  return question.name === sent.name ? 'exact' : 'but for case';
}

function replyOf(response: DnsResponse, question: DnsQuestion): DnsReply {
  try {
    const found = readAnswers(response, question);
    return { outcome: found.records.length > 0 ? 'success' : 'nodata', ...found };
  } catch (error) {
    if (error instanceof PeerError) return failure('truncated');
    throw error;
  }
}

function varyCase(name: string): string {
  return name.replace(/[a-z]/gi, (letter) => (randomInt(2) ? letter.toUpperCase() : letter.toLowerCase()));
}
