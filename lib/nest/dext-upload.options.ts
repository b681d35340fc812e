import type { FactoryProvider, ModuleMetadata, Type } from '@nestjs/common';
import { IsBoolean, Max } from 'class-validator';
import type { Request } from 'express';
import {
  checkOptions,
  DURATION,
  FUNCTION,
  HOOKS_SCHEMA,
  LIMIT,
  must,
  type Schema,
  TEXT,
  UPLOAD_SCHEMA,
} from '../core/check-options.js';
import type { UploadOptions } from '../core/options.js';
import type { ZipEntry } from '../download/zip/zip-plan.js';
import { mergeDefined } from '../rules/route-rules.js';
import type { Awaitable } from '../rules/upload-rules.js';
import type { HooksRule } from './public-types.js';

export interface CompressOptions<Req = Request> {
  /** Turns vindexes into entries, and decides who may have what: throw to refuse. */
  resolve(vindexes: string[], req: Req): Awaitable<readonly ZipEntry[]>;
  /** @default 'download.zip' */
  filename?: string | ((req: Req) => Awaitable<string>);
  /** @default 10 minutes */
  linkTtlMs?: number;
  /** Where the public reaches the app's root, such as `https://example.com`. @default the request's origin */
  publicUrl?: string;
  /** @default 'dext/compress' */
  path?: string;
  /** For the two routes. A followed link has no Authorization header, so mark `get` public. */
  decorators?: { post?: MethodDecorator[]; get?: MethodDecorator[] };
  /** Files and empty folders in one zip. @default 100_000 */
  maxEntries?: number;
  /** Zips that one process builds at once. @default 16 */
  maxConcurrent?: number;
  /** A zip that is not read for this long is stopped. @default 2 minutes */
  idleTimeoutMs?: number;
}

export interface LinksOptions {
  /** @default 'dext/files' */
  path?: string;
  /** Where the public reaches the app's root, such as `https://example.com`. @default links start with `/` */
  publicUrl?: string;
  /** A link serves only the very file that had the key when the link was made. @default false */
  pin?: boolean;
  /** A followed link has no Authorization header, so mark `get` public. */
  decorators?: { get?: MethodDecorator[] };
}

export interface DextUploadOptions<Req = Request> extends UploadOptions<Req>, HooksRule {
  /** Mounts the routes of X5's compressed download. @default off */
  compress?: CompressOptions<Req>;
  /** Mounts the route that serves the links of `DownloadService.createLink`. @default off */
  links?: boolean | LinksOptions;
}

export interface DextUploadOptionsFactory<Req = Request> {
  createDextUploadOptions(): Awaitable<DextUploadOptions<Req>>;
}

export interface DextUploadAsyncOptions<Req = Request> extends Pick<ModuleMetadata, 'imports'> {
  useFactory?: FactoryProvider<DextUploadOptions<Req>>['useFactory'];
  inject?: FactoryProvider['inject'];
  useClass?: Type<DextUploadOptionsFactory<Req>>;
  useExisting?: Type<DextUploadOptionsFactory<Req>>;
}

/** Inside the module, the request's type does not matter. */
export type Options = DextUploadOptions<object>;

export const OPTIONS = Symbol('DextUploadOptions');

const DECORATORS = must(
  'a list of decorators',
  (value) => Array.isArray(value) && value.every((each) => typeof each === 'function'),
);

const PUBLIC_URL = must(
  'an http(s) URL without a query',
  (value) => typeof value === 'string' && /^https?:\/\/[^?#]+$/i.test(value) && URL.canParse(value),
);

const MODULE_SCHEMA: Schema = {
  ...UPLOAD_SCHEMA,
  ...HOOKS_SCHEMA,
  compress: {
    required: 'resolve',
    nested: {
      resolve: FUNCTION,
      filename: must('a name or a function', (value) =>
        ['string', 'function'].includes(typeof value),
      ),
      linkTtlMs: DURATION,
      publicUrl: PUBLIC_URL,
      path: TEXT,
      decorators: { nested: { post: DECORATORS, get: DECORATORS } },
      maxEntries: LIMIT,
      maxConcurrent: LIMIT,
      idleTimeoutMs: [...DURATION, Max(2 ** 31 - 1)],
    },
  },
  links: {
    nested: {
      // At the root, the route would take every GET of the app.
      path: must("a path, such as 'files'", (value) => typeof value === 'string' && !!trim(value)),
      publicUrl: PUBLIC_URL,
      pin: [IsBoolean()],
      decorators: { nested: { get: DECORATORS } },
    },
  },
};

export function checkModuleOptions(options: Options): Options {
  const checked = typeof options?.links === 'boolean' ? { ...options, links: {} } : options;
  checkOptions('DextUploadModule', checked, MODULE_SCHEMA);
  return options;
}

const trim = (path: string) => path.replace(/^\/+|\/+$/g, '');

const COMPRESS_DEFAULTS = {
  filename: 'download.zip',
  linkTtlMs: 10 * 60 * 1000,
  path: 'dext/compress',
  maxEntries: 100_000,
  maxConcurrent: 16,
  idleTimeoutMs: 2 * 60 * 1000,
};

/** The services work without the `compress` option too, by these defaults. */
export function compressSettings({ compress }: Options) {
  const settings = { ...COMPRESS_DEFAULTS, ...mergeDefined([compress]) };
  return { ...settings, path: trim(settings.path) };
}

export function linkSettings({ links }: Options) {
  if (!links) return undefined;
  const settings = links === true ? {} : links;
  return { ...settings, path: trim(settings.path ?? 'dext/files') };
}
