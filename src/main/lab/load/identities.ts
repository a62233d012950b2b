import { join } from 'node:path';
import { fromBase64, fromHex } from '../../../shared/bytes/encoding.ts';
import { buildEdCert, CertType } from '../../../shared/crypto/ed-cert.ts';
import { ephemeralSigner } from '../../../shared/crypto/ed25519.ts';
import { type LinkCredentials, makeLinkCredentials, TLS_KEY_BITS } from '../../../shared/crypto/link-certs.ts';
import { generateRsaKey } from '../../../shared/crypto/rsa.ts';
import { Protocols } from '../../../shared/documents/protocols.ts';
import type { RelayTarget } from '../../../shared/relay-target.ts';
import { DAY_MS } from '../../../shared/util/time.ts';
import type { LabNode } from '../lab-node.ts';
import { LOOPBACK } from '../ports.ts';

export interface FullTarget extends RelayTarget {
  readonly ed25519Id: Buffer;
  readonly ntorKey: Buffer;
}

export function protocolsOf(line: string | undefined): FullTarget['protocols'] {
  return line === undefined ? { supports: () => true } : new Protocols(line);
}

/** A lab relay's keys and port, from its own files. Without `protocols` it is taken to speak all that tor 0.4.9 does. */
export function targetOf(relay: LabNode, protocols?: string): FullTarget {
  const rsaId = fromHex(relay.fingerprint);
  const ed25519Id = fromBase64(relay.readFile('fingerprint-ed25519').trim().split(' ')[1] ?? '', 32);
  const ntorKey = Buffer.from(relay.readFile(join('keys', 'secret_onion_key_ntor')), 'latin1').subarray(64);
  if (!rsaId || !ed25519Id || ntorKey.length !== 32) throw relay.daemon.failure('has not written its keys');
  return {
    rsaId,
    ed25519Id,
    ntorKey,
    orPorts: [{ host: LOOPBACK, port: relay.ports.or }],
    protocols: protocolsOf(protocols),
  };
}

/** The credentials of a relay that exists only in memory. */
export async function throwawayCredentials(): Promise<LinkCredentials> {
  const [rsaIdentity, tlsKey] = await Promise.all([generateRsaKey(), generateRsaKey(TLS_KEY_BITS)]);
  const [master, signingKey] = [ephemeralSigner(), ephemeralSigner()];
  const signingCert = buildEdCert(master, {
    type: CertType.SIGNING,
    certifiedKey: signingKey.publicKey,
    expiresMs: Date.now() + DAY_MS,
    includeSigningKey: true,
  });
  return makeLinkCredentials({ rsaIdentity, tlsKey, ed25519Id: master.publicKey, signingKey, signingCert }, Date.now());
}
