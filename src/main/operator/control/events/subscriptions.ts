import type { Signal } from '../../../../shared/util/signal.ts';
import type { Log } from '../../../runtime/log.ts';
import { formatReply, OK, type Reply } from '../reply.ts';
import type { Caller } from '../session.ts';
import { type Command, quote, refuse, words } from '../syntax.ts';

const EVENT_STATUS = 650;
const OBSOLETE = ['EXTENDED', 'AUTHDIR_NEWDESCS'];

/** What an event says after its name: one line, several, or nothing if there is no news after all. */
type News = string | { readonly head?: string; readonly lines?: Reply; readonly data?: string | Buffer } | undefined;

export interface Watch {
  /** Sends what `describe` makes of each of the signal's values. */
  on<T>(signal: Signal<T> | undefined, describe: (value: T) => News | News[] | Promise<News>): void;
  /** Runs when the last controller loses interest. */
  onStop(stop: () => void): void;
}

/** By the name of the event. A source is started only while some controller wants it. */
export type EventSources = Readonly<Record<string, (watch: Watch) => void>>;

/** Which controller wants which events. */
export class Subscriptions {
  #sources: EventSources;
  readonly #log: Log;
  readonly #active = new Map<string, { readonly callers: Set<Caller>; readonly stops: (() => void)[] }>();
  readonly #known = new WeakSet<Caller>();

  constructor(sources: EventSources, log: Log) {
    this.#sources = sources;
    this.#log = log;
  }

  /** SETEVENTS. */
  set({ rest }: Command, caller: Caller): Reply {
    const names = words(rest.toUpperCase()).filter((name) => !OBSOLETE.includes(name));
    const unknown = names.find((name) => !Object.hasOwn(this.#sources, name));
    if (unknown !== undefined) refuse(552, `Unrecognized event ${quote(unknown)}`);
    if (!this.#known.has(caller)) caller.closed.on(() => this.#keepOnly([], caller));
    this.#known.add(caller);
    this.#keepOnly(names, caller);
    for (const name of names) (this.#active.get(name) ?? this.#start(name)).callers.add(caller);
    return OK;
  }

  /** For when the node gains or loses a part. Each controller keeps the events that it asked for. */
  replaceSources(sources: EventSources): void {
    this.#sources = sources;
    for (const [name, { callers, stops }] of [...this.#active]) {
      for (const stop of stops) stop();
      this.#start(name, callers);
    }
  }

  #keepOnly(names: readonly string[], caller: Caller): void {
    for (const [name, { callers, stops }] of this.#active) {
      if (names.includes(name) || !callers.delete(caller) || callers.size > 0) continue;
      this.#active.delete(name);
      for (const stop of stops) stop();
    }
  }

  #start(name: string, callers = new Set<Caller>()) {
    const active = { callers, stops: [] as (() => void)[] };
    const send = (news: News): void => {
      if (news === undefined) return;
      const bytes = formatReply(toLines(name, news), EVENT_STATUS);
      for (const caller of active.callers) caller.sendEvent(bytes);
    };
    // The part whose signal this is must not suffer for a fault here.
    const report = (error: unknown): void => this.#log.bug('describing an event', error);
    const on: Watch['on'] = (signal, describe) => {
      const stop = signal?.on((value) => {
        try {
          const news = describe(value);
          if (news instanceof Promise) news.then(send).catch(report);
          else for (const one of [news].flat()) send(one);
        } catch (error) {
          report(error);
        }
      });
      if (stop) active.stops.push(stop);
    };
    this.#sources[name]?.({ on, onStop: (stop) => active.stops.push(stop) });
    this.#active.set(name, active);
    return active;
  }
}

function toLines(name: string, news: NonNullable<News>): Reply {
  if (typeof news === 'string') return [`${name} ${news}`.trimEnd()];
  const { head, lines = [], data } = news;
  const text = head === undefined ? name : `${name} ${head}`;
  return [data === undefined ? text : { text, data }, ...lines, ...OK];
}
