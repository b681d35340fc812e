import type { AppRequest } from '../common/app-request.js';
import { refusal } from '../common/refusals.js';
import { GiB, MiB, TiB } from '../common/sizes.js';
import { UploadError } from '../common/upload-error.js';
import { mergeDefined, type RouteRules } from './route-rules.js';
import type { MulterLimits, UploadLimits } from './upload-rules.js';

const DEFAULTS = {
  fileSize: TiB,
  requestSize: 10 * GiB,
  files: 10_000,
  textSize: 32 * MiB,
  openUploads: Infinity,
};
const FIELD_DEFAULTS = { fieldSize: MiB, fieldNestingDepth: 16, fieldArrayIndexLimit: 100_000 };
const FIELDS_PER_FILE = 10;

export interface RequestLimits extends Required<UploadLimits> {
  /** What multer enforces as it parses. */
  multer: MulterLimits;
}

export const isLimit = (value: unknown) =>
  value === Infinity || (Number.isSafeInteger(value) && (value as number) >= 0);

const fixedLimits = new WeakMap<RouteRules, Promise<RequestLimits>>();

/** Limits that no function gives are the same for every request, and are merged only once. */
export function limitsFor(rules: RouteRules, req: AppRequest): Promise<RequestLimits> {
  const known = fixedLimits.get(rules);
  if (known) return known;
  const merged = mergeLimits(rules, req);
  const stated = rules.layers.flatMap(({ limits, multer }) => [limits, multer?.limits]);
  if (!stated.some((limits) => typeof limits === 'function')) fixedLimits.set(rules, merged);
  return merged;
}

async function mergeLimits({ layers }: RouteRules, req: AppRequest): Promise<RequestLimits> {
  const own: (UploadLimits | undefined)[] = [];
  const multers: (MulterLimits | undefined)[] = [];
  for (const { limits, multer: { limits: multerLimits } = {} } of layers) {
    own.push(typeof limits === 'function' ? checked(await limits(req)) : limits);
    multers.push(typeof multerLimits === 'function' ? checked(multerLimits(req)) : multerLimits);
  }
  const stated = mergeDefined(own);
  // We apply these two ourselves, so that a refusal names the file and they hold on every wire.
  const { fileSize, files, ...multer } = mergeDefined(multers);
  const limits = {
    ...DEFAULTS,
    ...stated,
    fileSize: lowest(stated.fileSize, fileSize) ?? DEFAULTS.fileSize,
    files: lowest(stated.files, files) ?? DEFAULTS.files,
  };
  const fields = Math.max(limits.files, DEFAULTS.files) * FIELDS_PER_FILE;
  return { ...limits, multer: { ...FIELD_DEFAULTS, fields, ...multer } };
}

export function checkRequestSize(limits: RequestLimits, size: number, fileName?: string): void {
  const limit = limits.requestSize;
  if (size > limit) throw refusal('REQUEST_TOO_LARGE', { fileName, limit });
}

function lowest(first?: number, second?: number): number | undefined {
  return first === undefined ? second : Math.min(first, second ?? first);
}

// NaN would switch a limit off without a word.
function checked<T extends object>(limits: T | undefined): T | undefined {
  for (const [name, value] of Object.entries(limits ?? {})) {
    if (value === undefined || isLimit(value)) continue;
    throw new UploadError('MISCONFIGURED', `limits.${name} must be a whole number, 0 or more.`);
  }
  return limits;
}
