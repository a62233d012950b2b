import { toBase32 } from '../../src/shared/bytes/encoding.ts';

const ONION = 'pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd';
const ID = 'B'.repeat(40);
const X25519 = Buffer.alloc(32, 0x48);
const CLIENT = toBase32(X25519).toUpperCase();
const SECRET = `x25519:${X25519.toString('base64')}`;
const SERVICE_KEY = `ED25519-V3:${Buffer.alloc(64, 0x48).toString('base64')}`;

/** `list` has arguments between bars. */
const each = (command, list) => list.split(/\s*\|\s*/).map((rest) => `${command} ${rest}`.trimEnd());
const setAndGet = (name, list) =>
  list
    .split(/\s*\|\s*/)
    .flatMap((value) => [`SETCONF ${name}=${value}`, `GETCONF ${name}`])
    .concat(`RESETCONF ${name}`);
const withBody = (line, body) => `+${line}\r\n${body.replaceAll('\n', '\r\n')}\r\n.`;

/** What a controller can ask of a node that has no network, in order. `torrc` is that of the node. */
export const commandsFor = (torrc) => [
  ...['', ' ', 'NONSENSE', 'getinfo dormant', ' GETINFO dormant', 'GETINFO\tdormant', 'GETINFO  dormant  '],
  ...[withBody('NONSENSE', 'a'), withBody('GETINFO dormant', 'a'), 'SETROUTERPURPOSE a b'],
  ...each('PROTOCOLINFO', '| 1 | 1 2 | x | -1'),
  ...each('USEFEATURE', '| verbose_names | EXTENDED_EVENTS VERBOSE_NAMES | NONSENSE'),
  ...each(
    'SETEVENTS',
    'circ Stream | EXTENDED BW | CIRC NONSENSE | AUTHDIR_NEWDESCS | NEWDESC CIRC_BW | CONN_BW | CELL_STATS | TRANSPORT_LAUNCHED |',
  ),
  ...each('SIGNAL', '| newnym | NEWNYM NEWNYM | CLEARDNSCACHE | DORMANT | ACTIVE | HEARTBEAT | 1 | NONSENSE'),
  ...each('TAKEOWNERSHIP', '| extra'),
  ...each('DROPOWNERSHIP', '| extra'),
  ...each('DROPGUARDS', '| extra'),
  ...each('DROPTIMEOUTS', '| extra'),
  ...each(
    'GETINFO',
    `| dormant dormant | dormant nonsense | DORMANT | "dormant" | address/v6 dormant | nonsense address/v6
    | address/v6 fingerprint | ip-to-country/ | ip-to-country/nonsense | ip-to-country/192.0.2.1 | ip-to-country/2001:db8::1
    | ip-to-country/[2001:db8::1] | ip-to-country/ipv4-available | ip-to-country/ipv6-available | ns/id/${ID} | ns/id/$${ID}
    | ns/id/ | ns/name/nobody | ns/purpose/bridge | desc/id/${ID} | desc/name/nobody | md/id/${ID} | md/name/nobody
    | desc-annotations/id/${ID} | extra-info/digest/${ID} | extra-info/digest/x | dir/server/all | dir/server/authority | dir/server/fp/${ID}
    | dir/server/d/${ID} | hs/client/desc/id/${ONION} | hs/service/desc/id/${ONION} | hs/service/desc/id/x
    | address-mappings/nonsense | status/nonsense | accounting/nonsense | config/nonsense | exit-policy/reject-private/relay
    | net/listeners/ | net/listeners/natd | net/listeners/httptunnel | net/listeners/extor`,
  ),
  ...each(
    'GETINFO',
    `accounting/bytes | accounting/bytes-left | accounting/interval-start | accounting/interval-end | accounting/enabled | address
    | circuit-status | consensus/valid-after | desc/all-recent | dir/status-vote/current/consensus | entry-guards | exit-policy/full | md/all
    | network-liveness | ns/all | onions/current | orconn-status | sr/current | stats/ntor/requested | stats/tap/assigned | status/bootstrap-phase
    | status/fresh-relay-descs | status/version/recommended | stream-status | config-can-saveconf | net/listeners/socks`,
  ),
  ...each(
    'GETINFO',
    `downloads/x | downloads/networkstatus/x | downloads/networkstatus/ns/x | downloads/cert/fps | downloads/cert/x | downloads/cert/fp/x
    | downloads/cert/fp/${ID} | downloads/cert/fp/${ID}/sks | downloads/cert/fp/${ID}/${ID} | downloads/desc/descs | downloads/desc/x
    | downloads/desc/${ID} | downloads/bridge/bridges | downloads/bridge/${ID} | downloads/bridge/x | desc-annotations/id/x | desc-annotations/x
    | dir/server/x | dir/server/all.z | dir/server/fp/ | dir/server/d/x | dir/status/x | extra-info/x | extra-info/digest/${ID}+${ID}
    | ns/purpose/general | ns/purpose/controller | ns/purpose/x`,
  ),
  ...each(
    'GETCONF',
    `| socksport | SOCKSPort ORPort | Nickn | SocksPortLines | ORPortLines | __SocksPort | HiddenServiceDir
    | HiddenServiceOptions | AllowDotExit | Nonsense Nickname Other | "Nickname" | Nickname=a | ExcludeNodes | l | +Nickname`,
  ),
  ...each(
    'SETCONF',
    `| Nonsense | Nonsense=1 Nickname=a | AllowDotExit=1 | =a | Nickname= | Nickname="a | Nickname="a"b | Nickname=a=b
    | +ExitPolicy="reject *:*" | /ExitPolicy | NumEntryGuards=x | Nickname="a b" | PidFile=/nowhere | ConnLimit
    | SocksPortLines=0 | HiddenServicePort=80 | HiddenServiceOptions=a | HiddenServiceOptions | Log="notice file /nowhere/log"`,
  ),
  ...each('RESETCONF', '| Nonsense | Nickname=a | Nickname | NumEntryGuards=x | DataDirectory'),
  ...setAndGet(
    'ContactInfo',
    String.raw`a | "a b" | "a\"b" | "\"a" | "a#b" | Zoë | "a\nb" | "a\tb" | "a\\b" | a\b | "\101\x41" | "" | " a" | a ContactInfo=b`,
  ),
  ...setAndGet(
    'ExcludeExitNodes',
    `a,b ExcludeExitNodes=c | "{us}, 192.0.2.0/24" | [2001:db8::]/32 | 2001:db8::1 | $${ID}~a | a! | ""`,
  ),
  ...setAndGet(
    'ExitPolicy',
    '"accept *:80" ExitPolicy="reject *:*" | "accept6 [2001:db8::]/32:80" | "accept 2001:db8::1:80" | "accept6 192.0.2.1:80" | x',
  ),
  ...setAndGet(
    'DNSPort',
    'auto | 127.0.0.1:53 DNSPort=[::1]:53 | ::1:53 | [::1] | 65536 | 0 __DNSPort=0 | 54 __DNSPort=55',
  ),
  ...setAndGet('OutboundBindAddress', '127.0.0.1 OutboundBindAddress=[::1] | ::1 | 127.0.0.1:1'),
  ...setAndGet('VirtualAddrNetworkIPv6', '[fc00::]/7 | fc00::/7 | 10.0.0.0/8 | [fc00::]/120'),
  ...[
    'SETCONF DNSPort=54 __DNSPort=55',
    'GETCONF DNSPortLines __DNSPort',
    'SETCONF DNSPortLines',
    'GETCONF dnsportlines',
  ],
  ...setAndGet('BandwidthBurst', '"2 GB" | "1.5 GB" | 1 | -1'),
  ...setAndGet('MapAddress', '"a.example b.example" | a.example'),
  ...each('SAVECONF', '| FORCE | force=1 | nonsense'),
  ...[
    'LOADCONF',
    'LOADCONF a',
    ...[
      'Blahblah 1',
      'NumEntryGuards x',
      'Nickname a b',
      'ContactInfo "a',
      'PidFile /nowhere',
      'Log notice file /nowhere/log',
      '%include /nowhere',
      'ContactInfo \\\n..a',
    ].map((line) => withBody('LOADCONF', `${torrc}\n${line}`)),
  ],
  ...['GETCONF ContactInfo', withBody('LOADCONF extra', torrc), withBody('LOADCONF', torrc)],
  ...each(
    'MAPADDRESS',
    `| a.example | =a.example | a.example=b.example | A.Example=B.Example | c.example=192.0.2.1 192.0.2.2=d.example
    | e.example=2001:db8::1 | f.example=[2001:db8::1] | 2001:db8::2=g.example | [2001:db8::3]=h.example | 0.0.0.0=i.example | ::=j.example
    | .=m.example | 0.0.0.0=${ONION}.onion | n.example=n.example | *.o.example=*.p.example | q.example=*.r.example
    | *.s.example=t.example | *=u.example | v.example=* | w.example=x!y | y.example=z.example z.example=a!b
    | a_b.example=c_d.example | .v.example=.w.example`,
  ),
  ...each(
    'RESOLVE',
    '| a.example | a.example b.example | mode=reverse 192.0.2.1 | mode=reverse 2001:db8::1 | mode=x a.example | a=b | ="',
  ),
  ...each(
    'EXTENDCIRCUIT',
    `| 0 nobody | 0 $${ID} | 0 $${ID}=a,$${ID}~b purpose=controller | 0 purpose=x | 0 nobody x=y | x | 9 | 9 nobody | -1 nobody | 0 ,`,
  ),
  ...each('SETCIRCUITPURPOSE', '9 | 9 purpose=general | 9 general | x purpose=x | 9 x=y'),
  ...each('CLOSECIRCUIT', '| 9 | 9 IfUnused | 9 nonsense | x | 0'),
  ...each('ATTACHSTREAM', '| 9 | 9 0 | 9 9 HOP=2 | 9 9 HOP=x | 9 9 x=y | 9 9 HOP | x y'),
  ...each('REDIRECTSTREAM', '| 9 | 9 a.example | 9 192.0.2.1 80 | 9 [2001:db8::1] 80 extra | 9 a.example x'),
  ...each('CLOSESTREAM', '| 9 | 9 1 | 9 x | 9 1 extra'),
  ...[
    'POSTDESCRIPTOR',
    ...[
      '',
      'purpose=controller cache=no',
      'purpose=x',
      'purpose=General',
      'purpose=bridge cache=YES',
      'cache=x',
      'x=y',
    ].map((rest) => withBody(`POSTDESCRIPTOR ${rest}`, 'nonsense')),
  ],
  ...[
    'HSPOST',
    ...[`SERVER=${ID}`, 'HSADDRESS=x', 'x=y', `HSADDRESS=${ONION}`].map((rest) =>
      withBody(`HSPOST ${rest}`, 'nonsense'),
    ),
  ],
  ...each(
    'HSFETCH',
    `| x | ${ONION} | ${ONION}.onion | ${ONION.toUpperCase()} | ${ONION} SERVER=${ID} | ${ONION} SERVER | ${ONION} x=y | ${'a'.repeat(56)} | ${'a'.repeat(16)}`,
  ),
  ...each(
    'ADD_ONION',
    `| NEW | NEW: | NEW:BEST | NEW:x Port=80 | x:y Port=80 | NEW:RSA1024 Port=80 | RSA1024:AAAA Port=80 | ED25519-V3:AAAA Port=80
    | new:ed25519-v3 port=80 | ${SERVICE_KEY} Port=80 | ${SERVICE_KEY} Port=80`,
  ),
  ...each(
    'ADD_ONION NEW:BEST',
    `Port | Port= | Port=0 | Port=65536 | Port=x | Port=80,81 | Port=80, | Port=80,0 | Port=80,127.0.0.1 | Port=80,127.0.0.1:81
    | Port=80,127.0.0.1:0 | Port=80,[::1] | Port=80,[::1]:81 | Port=80,::1 | Port=80,unix:/nowhere | Port=80,81,82 | Port=80 Port=80,81 | x=y`,
  ),
  ...each(
    'ADD_ONION NEW:BEST Port=80',
    `Flags= | Flags=x | Flags=discardpk | Flags=DiscardPK,,MaxStreamsCloseCircuit | Flags=BasicAuth | Flags=V3Auth
    | Flags=NonAnonymous | MaxStreams=1 | MaxStreams=65536 | MaxStreams=-1 | ClientAuthV3=x
    | Flags=V3Auth ClientAuthV3=${CLIENT} | Flags=V3Auth ClientAuthV3=${CLIENT.toLowerCase()} | PoWDefensesEnabled=0 | PoWDefensesEnabled=x | PoWQueueRate=x | PoWQueueBurst=1`,
  ),
  ...each('DEL_ONION', `| x | ${ONION} | ${ONION}.onion | ${ONION} extra | ${'a'.repeat(16)}`),
  ...each(
    'ONION_CLIENT_AUTH_ADD',
    `| ${ONION} | x ${SECRET} | ${ONION} x | ${ONION} x:y | ${ONION} x25519:AAAA | ${ONION} x25519:${'A'.repeat(43)}=
    | ${ONION} ${SECRET} Flags=x | ${ONION} ${SECRET} Flags= | ${ONION} ${SECRET} Flags=Permanent | ${ONION} ${SECRET} x=y | ${ONION} ${SECRET} x | ${ONION} ${SECRET} | ${ONION} ${SECRET} ClientName=a`,
  ),
  ...each('ONION_CLIENT_AUTH_VIEW', `| x | ${ONION} | ${ONION} extra | ${ONION} x=y`),
  ...each('ONION_CLIENT_AUTH_REMOVE', `| x | ${ONION} extra | ${ONION} x=y | ${ONION}`),
  'GETINFO address-mappings/cache address-mappings/config onions/detached',
];

/** Each with the status that Ramson gives and then tor's. docs/monitoring.md lists them. */
export const DIFFERENCES = {
  'SETEVENTS PT_LOG': ['250', '552'],
  'SETEVENTS PT_STATUS': ['250', '552'],
  'GETINFO status/clients-seen': ['551', '250'],
  'SETCONF ContactInfo="\\q"': ['250', '512'],
  'MAPADDRESS a.example=': ['512', '250'],
  'MAPADDRESS x!y=a.example': ['512', '250'],
  'MAPADDRESS a.example="b.example"': ['250', '512'],
  [`MAPADDRESS b.example=b.example.$${ID}.exit`]: ['250', '512'],
  'ADD_ONION NEW:BEST Port=80,unix:': ['512', '250'],
  [`ADD_ONION NEW:BEST Port=80 ClientAuthV3=${CLIENT}`]: ['250', '512'],
};
