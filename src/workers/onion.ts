import type { Handlers } from '../shared/jobs/jobs.ts';
import type { OnionJobs } from '../shared/jobs/onion.ts';

export const onionHandlers: Handlers<OnionJobs> = {};
