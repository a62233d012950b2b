import type { DirectoryJobs } from '../shared/jobs/directory.ts';
import type { Handlers } from '../shared/jobs/jobs.ts';

export const directoryHandlers: Handlers<DirectoryJobs> = {};
