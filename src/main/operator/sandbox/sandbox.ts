import { homedir, userInfo } from 'node:os';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import type { SandboxCalls } from '../../../shared/native/sandbox.ts';
import type { Options } from '../../../shared/options/options.ts';
import { transportPrograms } from '../../../shared/options/transports.ts';
import { expandHome, makePrivateDirectory } from '../../runtime/data-directory.ts';
import type { Log } from '../../runtime/log.ts';
import { type Grant, grantsFor, isCommonFolder, isCovered } from './grants.ts';
import { confineFiles } from './landlock.ts';
import { needsOfOptions, needsOfProgram, needsOfTorrc } from './needs.ts';
import { hasRings } from './rings.ts';

interface Deps {
  readonly options: Options;
  /** The files and folders that the options were read from. */
  readonly torrcPaths: readonly string[];
  readonly calls: SandboxCalls | undefined;
  readonly log: Log;
}

const NOT_AT_RUN_TIME = 'is not allowed with Sandbox active; it takes a restart.';

/** `Sandbox 1`. Making one confines the whole process, for good, as far as it can, and logs what it could not. */
export class Sandbox {
  readonly #deps: Deps;
  /** Undefined where files are not confined. */
  readonly #grants: readonly Grant[] | undefined;
  readonly #forbidsPrograms: boolean = false;
  #confinesFiles = false;

  constructor(deps: Deps) {
    const { options, calls, log } = deps;
    this.#deps = deps;
    if (!calls) {
      this.#warn('nothing is confined: it needs the C kernel, on Linux for x86-64 or arm64');
      return;
    }
    const transport = transportOf(options);
    const isRinged = hasRings(calls);
    if (transport) {
      this.#warn(
        `files and new programs are not confined, because ${transport.command} may need any. Run it as a service of its own to have them confined`,
      );
    } else {
      this.#grants = this.#confineFiles(calls);
    }
    try {
      calls.filterCalls(transport !== undefined, isRinged);
    } catch (error) {
      this.#warn(`system calls are not confined, because Linux refused the seccomp filter (${messageOf(error)})`);
      return;
    }
    this.#forbidsPrograms = !transport;
    if (isRinged) this.#warn('io_uring is not confined, because the program could not be started again without it');
    const denied = [
      'no tracing',
      !transport && 'no new programs',
      this.#confinesFiles && "no files beyond the torrc's",
    ];
    log.notice('general', `Sandbox is active on every thread: ${denied.filter(Boolean).join(', ')}.`);
  }

  /** Throws an OperatorError if these options call for more than was allowed at the start. */
  admit(next: Options): void {
    const transport = this.#forbidsPrograms && transportOf(next);
    if (transport) throw new OperatorError(`${transport.option}: running ${transport.command} ${NOT_AT_RUN_TIME}`);
    const grants = this.#grants;
    if (!grants) return;
    const isNew = (path: string, use: string) => !grants.some(({ need }) => need.path === path && need.use === use);
    const beyond = needsOfOptions(next).find((need) => isNew(need.path, need.use) && !isCovered(need, grants));
    if (beyond) throw new OperatorError(`${beyond.namedBy}: using ${beyond.path} ${NOT_AT_RUN_TIME}`);
  }

  #confineFiles(calls: SandboxCalls): Grant[] | undefined {
    const { options, torrcPaths, log } = this.#deps;
    rememberUser();
    makeServiceFolders(options, log);
    const named = [...needsOfOptions(options), ...needsOfTorrc(torrcPaths)].flatMap(grantsFor);
    const grants = [...named, ...needsOfProgram().flatMap(grantsFor)];
    try {
      const missed = confineFiles(calls, grants);
      if (missed > 0) this.#warn(`files are not confined for ${missed} threads, which could not be reached`);
      this.#confinesFiles = missed === 0;
    } catch (error) {
      this.#warn(`files are not confined. That needs /proc, and Landlock, from Linux 5.13 (${messageOf(error)})`);
      return undefined;
    }
    for (const gap of new Set(named.flatMap(gapOf))) this.#warn(gap);
    return grants;
  }

  #warn(gap: string): void {
    this.#deps.log.warn('general', `Sandbox: ${gap}.`);
  }
}

/** The warning, if a file's rule has had to cover a folder that other programs use. */
function gapOf({ path, need }: Grant): string[] {
  if (need.use === 'own' || need.use === 'read' || !isCommonFolder(path)) return [];
  const verb = need.use === 'reload' ? 'reading' : 'changing';
  return [`${verb} files in ${path} is not confined, because ${need.path} is there. Give it a folder of its own`];
}

function transportOf(options: Options): { option: string; command: string } | undefined {
  return transportPrograms(options)[0];
}

/** The list of users is about to be out of reach. */
function rememberUser(): void {
  try {
    process.env.HOME ??= homedir();
    process.env.USER = userInfo().username;
  } catch {
    // A container may run us under an id that has no name.
  }
}

/** A rule needs its folder to exist. */
function makeServiceFolders(options: Options, log: Log): void {
  for (const { HiddenServiceDir, HiddenServiceDirGroupReadable } of options.HiddenServiceOptions) {
    if (HiddenServiceDir) makePrivateDirectory(expandHome(HiddenServiceDir), HiddenServiceDirGroupReadable, log);
  }
}
