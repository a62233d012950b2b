export type DirectoryJobs = Record<never, never>;
