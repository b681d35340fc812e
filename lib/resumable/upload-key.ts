import { createCipheriv, createDecipheriv, createHmac, randomBytes } from 'node:crypto';

export interface UploadKey {
  id: string;
  size: number;
  /** Where the block that comes with this key starts. */
  offset: number;
  issuedAt: number;
}

/** Each has a cipher key of its own, so that a key made for one never opens as another. */
export type KeyPurpose = 'exts' | 'tus' | 'direct' | 'ticket';

const LABELS: Record<KeyPurpose, string> = {
  exts: 'nestjs-dext-upload key 1',
  tus: 'nestjs-dext-upload tus 1',
  direct: 'nestjs-dext-upload direct 1',
  ticket: 'nestjs-dext-upload ticket 1',
};

const VERSION = 1;
const CIPHER = 'aes-256-gcm';
const [NONCE_BYTES, ID_BYTES, CONTENT_BYTES, TAG_BYTES] = [12, 16, 40, 16];
const CONTENT_START = 1 + NONCE_BYTES;
const TAG_START = CONTENT_START + CONTENT_BYTES;

export function deriveCipherKey(secret: string, purpose: KeyPurpose): Buffer {
  return createHmac('sha256', secret).update(LABELS[purpose]).digest();
}

export function sealKey(cipherKey: Buffer, owner: string, key: UploadKey): string {
  const content = Buffer.alloc(CONTENT_BYTES);
  content.write(key.id, 'hex');
  [key.size, key.offset, key.issuedAt].forEach((value, index) =>
    content.writeBigUInt64BE(BigInt(value), ID_BYTES + index * 8),
  );
  const nonce = randomBytes(NONCE_BYTES);
  const cipher = createCipheriv(CIPHER, cipherKey, nonce).setAAD(Buffer.from(owner));
  const sealed = [cipher.update(content), cipher.final(), cipher.getAuthTag()];
  return Buffer.concat([Buffer.of(VERSION), nonce, ...sealed]).toString('base64url');
}

/** Gives `undefined` for a key that is altered, foreign or another owner's. */
export function openKey(cipherKey: Buffer, owner: string, text: string): UploadKey | undefined {
  const bytes = Buffer.from(text, 'base64url');
  const isWellFormed =
    bytes.length === TAG_START + TAG_BYTES && bytes.toString('base64url') === text;
  if (!isWellFormed || bytes[0] !== VERSION) return undefined;

  const decipher = createDecipheriv(CIPHER, cipherKey, bytes.subarray(1, CONTENT_START));
  decipher.setAAD(Buffer.from(owner)).setAuthTag(bytes.subarray(TAG_START));
  const content = decipher.update(bytes.subarray(CONTENT_START, TAG_START));
  try {
    decipher.final();
  } catch {
    return undefined;
  }
  const number = (index: number) => Number(content.readBigUInt64BE(ID_BYTES + index * 8));
  const id = content.toString('hex', 0, ID_BYTES);
  return { id, size: number(0), offset: number(1), issuedAt: number(2) };
}
