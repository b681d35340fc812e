import { IsBoolean, IsString } from 'class-validator';
import { DURATION, LIMIT, must, type Schema } from '../../core/check-options.js';
import type { DownloadOptions } from '../../download/send-content.js';

export interface FileLinkOptions extends DownloadOptions {
  /** The link lasts at least this long, and at most a quarter longer. @default an hour */
  linkTtlMs?: number;
}

const HEADER = must(
  "a header's value",
  (value) => typeof value === 'string' && /^[\t -~\x80-\xff]+$/.test(value),
);

/** Checked when a link is made, since a mistake would otherwise show only to whoever follows it. */
export const FILE_LINK_SCHEMA: Record<keyof FileLinkOptions, Schema[string]> = {
  linkTtlMs: DURATION,
  filename: [IsString()],
  contentType: HEADER,
  inline: [IsBoolean()],
  cache: [IsBoolean()],
  cacheControl: HEADER,
  redirect: [IsBoolean()],
  ranges: [IsBoolean()],
  root: [IsString()],
  store: must("a store's name", (value) => value === null || typeof value === 'string'),
  removeAfter: [IsBoolean()],
  size: LIMIT,
};
