export type OnionJobs = Record<never, never>;
