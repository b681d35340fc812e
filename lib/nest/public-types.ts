import type { Request } from 'express';
import type * as rules from '../rules/upload-rules.js';

// Hooks get the adapter's own request. On NodeAdapter and Fastify, name its type as `Req`.

export type UploadRules<Req = Request> = rules.UploadRules<Req>;
export type UploadProgress<Req = Request> = rules.UploadProgress<Req>;
