import { autobool, bool, choice, count, descriptorNumber, filename, interval, lines, msec, text } from '../kinds.ts';
import { controlPorts, controlSockets, metricsPorts } from '../ports.ts';
import { FIXED, ignored, refused, row } from '../row.ts';
import { policy } from '../structured.ts';
import { threadCount } from '../threads.ts';

export const PROCESS_ROWS = {
  DataDirectory: row(filename, '', 'Where keys, state and caches are kept. By default `~/.tor`.', FIXED),
  DataDirectoryGroupReadable: row(bool, '0', 'Let the group read the DataDirectory.'),
  CacheDirectory: row(filename, '', 'Where directory documents are kept, if not in the DataDirectory.', FIXED),
  CacheDirectoryGroupReadable: row(autobool, 'auto', 'Let the group read the CacheDirectory.'),
  KeyDirectory: row(filename, '', 'Where keys are kept, if not in `keys` in the DataDirectory.', FIXED),
  KeyDirectoryGroupReadable: row(autobool, 'auto', 'Let the group list the KeyDirectory.'),
  AvoidDiskWrites: row(bool, '0', 'Write the `state` file less often.'),
  User: row(text, '', 'Become this user once the ports are bound.', FIXED),
  PidFile: row(filename, '', 'Write the process id here, and remove the file on exit.', FIXED),
  RunAsDaemon: row(bool, '0', 'Go into the background once started.', FIXED),
  ConnLimit: row(count, '1000', 'Refuse to start with fewer file descriptors than this.'),
  ShutdownWaitLength: row(interval, '30 seconds', 'How long a relay keeps its circuits after SIGINT.'),
  DisableDebuggerAttachment: row(bool, '1', 'Keep other processes of the same user out of our memory.', FIXED),
  NoExec: row(bool, '0', 'Never start another program, such as a pluggable transport.', FIXED),
  NumCPUs: row(count, '0', 'How many worker threads to run; 0 follows the cores and MaxMemInQueues.', {
    atRestart: true,
  }),
  LinkThreads: row(
    threadCount,
    'auto',
    "How many threads do the links' TLS and system calls. `auto` is none on two cores or fewer, and " +
      'otherwise follows NumCPUs and memory.',
    { atRestart: true, own: true },
  ),
  __ReloadTorrcOnSIGHUP: row(bool, '1', 'Read the torrc again on SIGHUP.'),
  __DisableSignalHandlers: row(bool, '0', 'Leave signals to their default actions.', FIXED),
  __OwningControllerProcess: row(text, '', 'Exit when the process with this id has gone.'),
  Sandbox: row(bool, '0', 'Allow no new programs, no tracing, and no files beyond those that the torrc names.', FIXED),
  ...ignored('after a change of user, a port below 1024 can be bound only by a restart', {
    KeepBindCapabilities: row(autobool, 'auto', 'Keep the right to bind low ports after `User`.', FIXED),
  }),
  ...ignored("the processor's cipher instructions are always used, and OpenSSL engines never", {
    HardwareAccel: row(bool, '0', 'Load an OpenSSL engine.', FIXED),
    AccelName: row(text, '', 'The name of the engine.', FIXED),
    AccelDir: row(filename, '', 'Where the engine is.', FIXED),
  }),
  ...refused("Node cannot lock its memory, so keys could reach swap; use MemorySwapMax=0 in the service's unit", {
    DisableAllSwap: row(bool, '0', 'Keep all memory out of swap.', FIXED),
  }),
  __OwningControllerFD: row(
    descriptorNumber,
    '18446744073709551615',
    'An inherited socket: a control connection that is authenticated, and whose end stops the process.',
    FIXED,
  ),
};

export const LOG_ROWS = {
  Log: row(lines, '', '`[DOMAINS]MIN[-MAX]... stdout`, `stderr`, `syslog` or `file PATH`: where messages go.'),
  LogMessageDomains: row(bool, '0', 'Show the domain of each message.'),
  LogTimeGranularity: row(msec, '1 second', 'Round the time of each message down to a multiple of this.'),
  TruncateLogFile: row(bool, '0', 'Empty each log file when it is first opened.'),
  SyslogIdentityTag: row(text, '', 'Send to syslog as `Tor-TAG`.', FIXED),
  SafeLogging: row(choice(['1', '0', 'relay']), '1', 'Hide addresses in messages: always, never, or as a relay.'),
  ProtocolWarnings: row(bool, '0', "Log other parties' protocol faults as warnings."),
  HeartbeatPeriod: row(interval, '6 hours', 'How often to log a summary; 0 is never.'),
  ...ignored("the MetricsPort reports the event loop's delay", {
    MainloopStats: row(bool, '0', 'Add figures on the event loop to the heartbeat.'),
  }),
};

export const CONTROL_ROWS = {
  ControlPort: row(controlPorts, '', 'Listen for controllers, on TCP or at `unix:PATH`.'),
  ControlSocket: row(controlSockets, '', 'Listen for controllers on this Unix socket.'),
  ControlSocketsGroupWritable: row(bool, '0', 'Let the group use control sockets.'),
  ControlPortWriteToFile: row(filename, '', 'Write the addresses of the control ports here.'),
  ControlPortFileGroupReadable: row(bool, '0', 'Let the group read that file.'),
  CookieAuthentication: row(bool, '0', 'Admit controllers that can read the cookie file.'),
  CookieAuthFile: row(filename, '', 'Where the cookie is written, if not `control_auth_cookie`.'),
  CookieAuthFileGroupReadable: row(bool, '0', 'Let the group read the cookie.'),
  HashedControlPassword: row(lines, '', 'Admit controllers with this password, from `--hash-password`.'),
  __HashedControlSessionPassword: row(lines, '', 'The same, and never saved to the torrc.'),
  MetricsPort: row(metricsPorts, '', 'Serve Prometheus metrics here.'),
  MetricsPortPolicy: row(policy, '', 'Who may read the metrics. By default, nobody.'),
  TestingEnableConnBwEvent: row(bool, '0', 'Allow CONN_BW events.', { testing: '1', testOnly: true }),
  TestingEnableCellStatsEvent: row(bool, '0', 'Allow CELL_STATS events.', { testing: '1', testOnly: true }),
};
