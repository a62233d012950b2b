import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { wipe } from '../../../shared/crypto/digests.ts';
import { ED25519_KEY_BYTES } from '../../../shared/crypto/ed25519.ts';
import type { ExpandedKey } from '../../../shared/crypto/expanded-key.ts';
import { openBox, sealBox } from '../../../shared/crypto/password-box.ts';
import { decodeTagged, encodeTagged } from '../../../shared/crypto/tagged-file.ts';
import { messageOf, OperatorError } from '../../../shared/errors.ts';
import {
  damaged,
  encodeEd25519Secret,
  readEd25519Secret,
  readKeyFile,
  readTagged,
  removeKeyFile,
  toExpandedKey,
  writeKeyFile,
} from './key-files.ts';

const TAG = 'type0';
const PUBLIC_LABEL = `ed25519v1-public: ${TAG}`;
const BOXED_LABEL = 'Boxed Ed25519 key: master';

/** The files of a relay's Ed25519 identity. Its secret may be in the clear, encrypted or elsewhere. */
export class MasterKeyFiles {
  readonly publicPath: string;
  readonly plainPath: string;
  readonly encryptedPath: string;

  /** `secretPath` is `--master-key`: one file, which holds the secret in either form. */
  constructor(keyDirectory: string, secretPath?: string) {
    this.publicPath = join(keyDirectory, 'ed25519_master_id_public_key');
    this.plainPath = secretPath ?? join(keyDirectory, 'ed25519_master_id_secret_key');
    this.encryptedPath = secretPath ?? `${this.plainPath}_encrypted`;
  }

  get isEncrypted(): boolean {
    if (this.encryptedPath !== this.plainPath) return existsSync(this.encryptedPath) && !existsSync(this.plainPath);
    const file = readKeyFile(this.plainPath);
    const isBoxed = file !== undefined && decodeTagged(file, BOXED_LABEL) !== undefined;
    wipe(file);
    return isBoxed;
  }

  readPublic(): Buffer | undefined {
    return readTagged(this.publicPath, PUBLIC_LABEL, ED25519_KEY_BYTES);
  }

  writePublic(publicKey: Buffer): Promise<void> {
    return writeKeyFile(this.publicPath, encodeTagged(PUBLIC_LABEL, publicKey));
  }

  readPlain(): ExpandedKey | undefined {
    return readEd25519Secret(this.plainPath, TAG);
  }

  /** Undefined if the passphrase is wrong. */
  decrypt(passphrase: Buffer): ExpandedKey | undefined {
    const box = readTagged(this.encryptedPath, BOXED_LABEL);
    if (!box) throw new OperatorError(`${this.encryptedPath} is missing.`);
    let secret: Buffer | undefined;
    try {
      secret = openBox(box, passphrase);
    } catch (error) {
      throw damaged(this.encryptedPath, messageOf(error));
    }
    return secret && toExpandedKey(this.encryptedPath, secret);
  }

  /** In the clear if the passphrase is empty. The other form is removed once this one is safely stored. */
  async writeSecret(key: ExpandedKey, passphrase: Buffer): Promise<void> {
    const encrypts = passphrase.length > 0;
    const [path, other] = encrypts ? [this.encryptedPath, this.plainPath] : [this.plainPath, this.encryptedPath];
    const secret = key.exportSecret();
    const file = encrypts ? encodeTagged(BOXED_LABEL, sealBox(secret, passphrase)) : encodeEd25519Secret(TAG, key);
    wipe(secret);
    await writeKeyFile(path, file);
    if (other !== path) await removeKeyFile(other);
  }
}
