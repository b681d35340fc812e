import { createCipheriv, createHash, createHmac, timingSafeEqual } from 'node:crypto';
import path from 'node:path';
import { cleanFileName } from '../common/file-names.js';
import type { OpenFile } from '../storage/storage.js';
import { downloadName } from './download-headers.js';
import type { DownloadOptions } from './send-content.js';

export interface FileLink {
  key: string;
  options: DownloadOptions;
  expiresAt: number;
  /** From `pinOf`: the link serves no file but the one with this pin. */
  pin?: string;
}

/** A token holds the options by position, and then its store and its pin. */
const OPTIONS = [
  'root',
  'filename',
  'contentType',
  'inline',
  'cache',
  'cacheControl',
  'ranges',
  'removeAfter',
  'redirect',
] as const;

const TAG_BYTES = 16;
const PIN_BYTES = 12;
const MAX_NAME_LENGTH = 255;

/** Rounded up to a quarter of the lifetime, so that the link stays the same for that long. */
export function expiryAfter(lifetimeMs: number): number {
  const quarter = Math.max(1, Math.floor(lifetimeMs / 4));
  return Math.ceil((Date.now() + lifetimeMs) / quarter) * quarter;
}

/** Tells a file from any other under its key, and from itself after a change. No file matches the pin of none. */
export function pinOf(file: OpenFile | undefined): string {
  if (!file) return '';
  const digest = createHash('sha256').update(`${file.version} ${file.etag}`).digest();
  return digest.toString('base64url', 0, PIN_BYTES);
}

/** The name that a link ends in. A URL cannot end in `..`, and must not be endless. */
export function nameOf({ key, options }: FileLink): string {
  const name = downloadName(options.filename ?? path.posix.basename(key));
  return /^\.\.?$/.test(name) || name.length > MAX_NAME_LENGTH ? cleanFileName(name) : name;
}

/**
 * Encrypts with a synthetic IV, as in RFC 5297: the content's MAC is both the tag and the IV. The
 * same link gives the same token, and no two links share a key stream.
 */
export function sealLink(secret: string, { expiresAt, key, options, pin }: FileLink): string {
  const values = [expiresAt, key, ...OPTIONS.map((name) => options[name]), options.store, pin];
  const content = Buffer.from(JSON.stringify(values).replace(/(,null)+\]$/, ']'));
  // 0.3 would ignore a store or a pin, and serve another file. It takes no tag of version 2.
  const tag = tagOf(secret, content, options.store || pin !== undefined ? 2 : 1);
  return Buffer.concat([tag, applyKeyStream(secret, tag, content)]).toString('base64url');
}

/** Gives `undefined` for a token that is altered, or sealed with another secret. */
export function openLink(secret: string, token: string): FileLink | undefined {
  const bytes = Buffer.from(token, 'base64url');
  if (bytes.length <= TAG_BYTES || bytes.toString('base64url') !== token) return undefined;
  const tag = bytes.subarray(0, TAG_BYTES);
  const content = applyKeyStream(secret, tag, bytes.subarray(TAG_BYTES));
  if (![1, 2].some((version) => timingSafeEqual(tag, tagOf(secret, content, version))))
    return undefined;

  const [expiresAt, key, ...values] = JSON.parse(String(content)) as [number, string, ...unknown[]];
  const names = [...OPTIONS, 'store', 'pin'];
  const given = Object.fromEntries(names.map((name, at) => [name, values[at] ?? undefined]));
  const { pin, ...options } = given as DownloadOptions & Pick<FileLink, 'pin'>;
  return { key, options, expiresAt, pin };
}

const hmac = (key: string | Buffer, data: string | Buffer) =>
  createHmac('sha256', key).update(data).digest();

const tagOf = (secret: string, content: Buffer, version: number) =>
  hmac(hmac(secret, `nestjs-dext-upload link tag ${version}`), content).subarray(0, TAG_BYTES);

const applyKeyStream = (secret: string, iv: Buffer, bytes: Buffer) =>
  createCipheriv('aes-256-ctr', hmac(secret, 'nestjs-dext-upload link 1'), iv).update(bytes);
