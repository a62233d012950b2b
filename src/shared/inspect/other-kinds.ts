// Documents of Tor's that are recognised and not read. Each function returns the reason to report.

export const SANITISED = "it is a bridge's document from CollecTor, which has had its keys and signatures taken out";

/** CollecTor's names for the kinds that are read. A new major version would not be compatible. */
const KNOWN_TYPE =
  /^(?:server-descriptor|extra-info|microdescriptor|network-status-(?:consensus|microdesc-consensus|vote)-3|dir-key-certificate-3|hidden-service-descriptor-3) 1\.\d+$/;

const OPENINGS: readonly (readonly [RegExp, string])[] = [
  [/^network-status-version 2$/, 'a network status of version 2'],
  [/^network-status-version (?!3\b)\d+/, 'a network status of an unknown version'],
  [/^network-status-version 3 +(?!(?:ns|microdesc)\b)[\w-]+$/, 'a consensus of an unknown flavour'],
  [/^network-status-diff-version (?!1\b)\d+/, 'a consensus diff of an unknown version'],
  [/^dir-key-certificate-version (?!3\b)\d+/, 'a key certificate of an unknown version'],
  [/^hs-descriptor (?!3\b)\d+/, 'an onion descriptor of an unknown version'],
  [/^rendezvous-service-descriptor /, 'an onion descriptor of version 2'],
  [/^(?:desc-auth-type|create2-formats|introduction-point) /, 'a decrypted part of an onion descriptor'],
  [/^(?:signed-directory|network-status)$/, 'a directory of version 1'],
  [/^consensus-digest /, 'a set of detached signatures'],
  [/^\d{10}$/, 'a bandwidth file'],
  [/^published \d{4}-/, "a bridge authority's network status"],
  [/^bridge-pool-assignment /, 'a bridge pool assignment'],
  [/^(?:Downloaded \d{4}-|ExitNode )/, 'an exit list'],
];

/** Those of the keywords above that start a document wherever they stand, being part of no other. */
export const OTHER_OPENERS: ReadonlySet<string> = new Set([
  'rendezvous-service-descriptor',
  'signed-directory',
  'consensus-digest',
  'bridge-pool-assignment',
]);

const notRead = (what: string): string => `it is ${what}, which is not read`;

export function otherKindByOpening(firstLine: string): string | undefined {
  const what = OPENINGS.find(([pattern]) => pattern.test(firstLine))?.[1];
  return what && notRead(what);
}

/** From a line such as `@type tordnsel 1.0`. */
export function otherKindByType(annotation: string): string | undefined {
  const type = annotation.split(/\s+/).slice(1).join(' ');
  if (KNOWN_TYPE.test(type) || !/^\S+ \d+\.\d+$/.test(type)) return undefined;
  return /^bridge-(?:server-descriptor|extra-info) /.test(type)
    ? SANITISED
    : notRead(`of type ${JSON.stringify(type)}`);
}
