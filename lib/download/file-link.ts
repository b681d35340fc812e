import { createCipheriv, createHmac, timingSafeEqual } from 'node:crypto';
import path from 'node:path';
import { cleanFileName } from '../common/file-names.js';
import { downloadName } from './download-headers.js';
import type { DownloadOptions } from './send-content.js';

export interface FileLink {
  key: string;
  options: DownloadOptions;
  expiresAt: number;
}

/** A token holds the options by position, so a new one goes last. */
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
const MAX_NAME_LENGTH = 255;

/** Rounded up to a quarter of the lifetime, so that the link stays the same for that long. */
export function expiryAfter(lifetimeMs: number): number {
  const quarter = Math.max(1, Math.floor(lifetimeMs / 4));
  return Math.ceil((Date.now() + lifetimeMs) / quarter) * quarter;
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
export function sealLink(secret: string, link: FileLink): string {
  const values = [link.expiresAt, link.key, ...OPTIONS.map((name) => link.options[name])];
  const content = Buffer.from(JSON.stringify(values).replace(/(,null)+\]$/, ']'));
  const tag = tagOf(secret, content);
  return Buffer.concat([tag, applyKeyStream(secret, tag, content)]).toString('base64url');
}

/** Gives `undefined` for a token that is altered, or sealed with another secret. */
export function openLink(secret: string, token: string): FileLink | undefined {
  const bytes = Buffer.from(token, 'base64url');
  if (bytes.length <= TAG_BYTES || bytes.toString('base64url') !== token) return undefined;
  const tag = bytes.subarray(0, TAG_BYTES);
  const content = applyKeyStream(secret, tag, bytes.subarray(TAG_BYTES));
  if (!timingSafeEqual(tag, tagOf(secret, content))) return undefined;

  const [expiresAt, key, ...values] = JSON.parse(String(content)) as [number, string, ...unknown[]];
  const options = Object.fromEntries(OPTIONS.map((name, at) => [name, values[at] ?? undefined]));
  return { key, options, expiresAt };
}

const hmac = (key: string | Buffer, data: string | Buffer) =>
  createHmac('sha256', key).update(data).digest();

const tagOf = (secret: string, content: Buffer) =>
  hmac(hmac(secret, 'nestjs-dext-upload link tag 1'), content).subarray(0, TAG_BYTES);

const applyKeyStream = (secret: string, iv: Buffer, bytes: Buffer) =>
  createCipheriv('aes-256-ctr', hmac(secret, 'nestjs-dext-upload link 1'), iv).update(bytes);
