import { sizeLimit } from '../files/validation.js';
import type { Reply } from '../http/replies.js';
import { CHECKSUM_ALGORITHMS } from './tus-headers.js';
import { emptyReply, TUS_VERSION } from './tus-replies.js';
import type { TusRequest } from './tus-request.js';

const EXTENSIONS = [
  'creation',
  'creation-with-upload',
  'creation-defer-length',
  'expiration',
  'checksum',
  'termination',
  'concatenation',
];

/** Answers an OPTIONS. */
export function describeServer({ context }: TusRequest): Reply {
  const limit = sizeLimit(context, {});
  return emptyReply(204, {
    'Tus-Version': TUS_VERSION,
    'Tus-Extension': EXTENSIONS.join(),
    'Tus-Max-Size': Number.isFinite(limit) ? limit : undefined,
    'Tus-Checksum-Algorithm': CHECKSUM_ALGORITHMS.join(),
  });
}
