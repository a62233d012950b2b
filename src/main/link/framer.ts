export * from '../../shared/link/framer.ts';
