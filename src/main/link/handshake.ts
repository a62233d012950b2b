export * from '../../shared/link/handshake.ts';
