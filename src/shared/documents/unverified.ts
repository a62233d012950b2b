/** What a document says, once its signatures have been checked. Only this folder's `verify` functions make one. */
export type Verified<Claims> = Claims & { readonly isVerified: true };

/** A well-formed document. It pins its source and stays in its thread; `claims` and the verified form do neither. */
export interface Unverified<Claims, Against extends unknown[]> {
  /** Enough to index a document that was verified before it was stored. */
  readonly claims: Claims;
  /** Throws a DocumentError that names the line of the failed check. */
  verify(...against: Against): Verified<Claims>;
}

export function unverified<Claims, Against extends unknown[]>(
  claims: Claims,
  check: (...against: Against) => void,
): Unverified<Claims, Against> {
  return {
    claims,
    verify(...against) {
      check(...against);
      return { ...claims, isVerified: true };
    },
  };
}
