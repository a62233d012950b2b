import { Log } from '../../src/main/runtime/log.ts';

/** A Log whose `lines` collects "[severity] message" for everything above debug. */
export function recordingLog(clock) {
  const log = Object.assign(new Log(clock && (() => clock.wallMs())), { lines: [] });
  const write = ({ severity, message }) => log.lines.push(`[${severity}] ${message}`);
  log.setSinks([{ wants: (severity) => severity !== 'debug', write }]);
  return log;
}
