import type { Type } from '@nestjs/common';
import type { Request } from 'express';
import type * as tickets from '../core/use-tickets.js';
import type { FileItem } from '../files/file-item.js';
import type * as rules from '../rules/upload-rules.js';

// Hooks get the adapter's own request. On NodeAdapter and Fastify, name its type as `Req`.

type FunctionRules<Req> = Pick<
  rules.UploadRules<Req, FileItem>,
  'owner' | 'quotaOwner' | 'quota' | 'beforeUpload' | 'onProgress' | 'afterUpload'
>;

/** A provider whose methods serve as the rules of the same names. */
export interface UploadHooks<Req = Request> extends FunctionRules<Req> {
  limits?(req: Req): rules.Awaitable<rules.UploadLimits>;
  language?(req: Req): string | false | null | undefined;
  naming?(file: rules.ReceivedFile, req: Req): rules.Awaitable<string>;
}

export interface HooksRule {
  /** A provider's class. A hook that stands beside this rule wins over the provider's. */
  hooks?: Type<UploadHooks<never>>;
}

export type UploadRules<Req = Request> = rules.UploadRules<Req, FileItem> & HooksRule;
export type UseTicketsOptions<Req = Request> = tickets.UseTicketsOptions<Req> & HooksRule;
export type UploadProgress<Req = Request> = rules.UploadProgress<Req>;
