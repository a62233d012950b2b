import type { Kind } from './kinds.ts';

type Status =
  | { readonly is: 'implemented' }
  /** Ignoring it is harmless. Setting it gives a notice. */
  | { readonly is: 'ignored'; readonly reason: string }
  /** Ignoring it would change what the operator exposes. Anything but its default stops start-up. */
  | { readonly is: 'refused'; readonly reason: string };

interface Traits {
  /** The default under `TestingTorNetwork 1`. */
  readonly testing?: string;
  /** It cannot change without a restart. */
  readonly fixed?: true;
  /** A change is accepted, and takes effect at the next start. */
  readonly atRestart?: true;
  /** It may differ from its default only under `TestingTorNetwork 1`. */
  readonly testOnly?: true;
  /** tor does not have it. */
  readonly own?: true;
}

export interface Row<T = unknown> extends Traits {
  readonly kind: Kind<T>;
  /** The default, as torrc text. Empty if there is none. */
  readonly initial: string;
  readonly about: string;
  readonly status: Status;
}

export type Rows = Readonly<Record<string, Row>>;
export type ValuesOf<R extends Rows> = { readonly [Name in keyof R]: R[Name] extends Row<infer T> ? T : never };

export const FIXED: Traits = { fixed: true };
export const OWN: Traits = { own: true };
export const TEST_ONLY: Traits = { testOnly: true };

export function row<T>(kind: Kind<T>, initial: string, about: string, traits?: Traits): Row<T> {
  return { kind, initial, about, status: { is: 'implemented' }, ...traits };
}

export function ignored<R extends Rows>(reason: string, rows: R): R {
  return withTraits(rows, { status: { is: 'ignored', reason } });
}

export function refused<R extends Rows>(reason: string, rows: R): R {
  return withTraits(rows, { status: { is: 'refused', reason } });
}

function withTraits<R extends Rows>(rows: R, traits: Partial<Row>): R {
  return Object.fromEntries(Object.entries(rows).map(([name, one]) => [name, { ...one, ...traits }])) as R;
}
