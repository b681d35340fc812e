import type { Request, Response } from 'express';
import { sendStringsAsText } from '../../http/express-exchange.js';
import type { Adapter } from './adapter.js';
import { nodeAdapter } from './node.js';

export const expressAdapter: Adapter<Request, Response> = {
  ...nodeAdapter,
  prepare: sendStringsAsText,
};
