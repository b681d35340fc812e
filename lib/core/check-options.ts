import {
  IsArray,
  IsBoolean,
  IsIn,
  IsInt,
  IsNotEmpty,
  IsString,
  Max,
  Min,
  ValidateBy,
  validateSync,
} from 'class-validator';
import { isLimit } from '../rules/limits.js';
import { loadSignatures } from '../rules/signatures/custom-signatures.js';
import type { UploadRules } from '../rules/upload-rules.js';
import { isKnownCharset } from '../multipart/charset.js';

/** The checks of each option, or the schema of the options inside it or inside each entry. */
export interface Schema {
  [option: string]:
    | PropertyDecorator[]
    | { nested: Schema; orFunction?: boolean; required?: string }
    | { each: Schema };
}

const CENTURY_MS = 100 * 365 * 24 * 60 * 60 * 1000;

export const must = (expectation: string, validate: (value: unknown) => boolean) => [
  ValidateBy({
    name: 'must',
    validator: { validate, defaultMessage: () => `$property must be ${expectation}` },
  }),
];

const isFunction = (value: unknown) => typeof value === 'function';
const isObject = (value: unknown): value is object =>
  typeof value === 'object' && !!value && !Array.isArray(value);
const hasMethod = (name: string) => (value: unknown) =>
  isFunction((value as Record<string, unknown> | null)?.[name]);

export const FUNCTION = must('a function', isFunction);
export const TEXT = [IsString(), IsNotEmpty()];
export const DURATION = [IsInt(), Min(1), Max(CENTURY_MS)];
export const LIMIT = must('a whole number, 0 or more, or Infinity', isLimit);
const BOOLEAN = [IsBoolean()];
const EXTENSIONS = [IsArray(), IsString({ each: true })];

const limitsNamed = (names: string) => ({
  nested: Object.fromEntries(names.split(' ').map((name) => [name, LIMIT])),
  orFunction: true,
});

const isMediaType = (value: unknown) =>
  typeof value === 'string' && /^(\*\/\*|[\w.+-]+\/(\*|[\w.+-]+))$/.test(value);

const KIND_SCHEMA: Schema = {
  allowedTypes: must(
    "a list of media types, such as 'image/png' or 'image/*'",
    (value) => Array.isArray(value) && value.every(isMediaType),
  ),
  allowedExtensions: EXTENSIONS,
  deniedExtensions: EXTENSIONS,
  allowNoExtension: BOOLEAN,
  fixExtension: BOOLEAN,
  signature: [IsIn(['noChecking', 'absenceOrSame', 'absenceNotAllow'])],
  signatures: must('an object or a path', (value) => !!value),
};

export const RULES_SCHEMA: Schema = {
  ...KIND_SCHEMA,
  limits: limitsNamed('fileSize requestSize files textSize openUploads'),
  fileFields: {
    each: { ...KIND_SCHEMA, required: BOOLEAN, maxCount: LIMIT, maxSize: LIMIT, tickets: BOOLEAN },
  },
  rollback: BOOLEAN,
  memoryThreshold: LIMIT,
  language: must(
    "'en', 'ko' or a function",
    (value) => value === 'en' || value === 'ko' || isFunction(value),
  ),
  filterAction: [IsIn(['error', 'flushing'])],
  compact: BOOLEAN,
  naming: must(
    "'original', 'uuid' or a function",
    (value) => value === 'original' || value === 'uuid' || isFunction(value),
  ),
  charset: must('a known charset', (value) => typeof value === 'string' && isKnownCharset(value)),
  separator: TEXT,
  requireChecksum: BOOLEAN,
  percentEncodedNames: BOOLEAN,
  tus: [IsIn([true, false, 'strict'])],
  direct: BOOLEAN,
  owner: FUNCTION,
  quota: FUNCTION,
  quotaOwner: FUNCTION,
  beforeUpload: FUNCTION,
  afterUpload: FUNCTION,
  jsonErrors: BOOLEAN,
  onProgress: FUNCTION,
  multer: {
    nested: {
      fileFilter: FUNCTION,
      preservePath: BOOLEAN,
      limits: limitsNamed(
        'fieldNameSize fieldSize fields fileSize files parts headerPairs fieldNestingDepth fieldArrayIndexLimit',
      ),
    },
  },
};

/** Only Nest has providers. */
export const HOOKS_SCHEMA: Schema = {
  hooks: must("a provider's class", (value) => typeof value === 'function' && !!value.prototype),
};

const STORAGE = must('an S3Storage', hasMethod('publish'));

// A key is added to its end.
const isBaseUrl = (value: unknown) =>
  typeof value === 'string' &&
  !/[?#\s]/.test(value) &&
  (value.startsWith('/') || (/^https?:\/\//i.test(value) && URL.canParse(value)));

const STORE_SCHEMA: Schema = {
  storage: STORAGE,
  uploadDir: TEXT,
  publicUrl: must('an http or https URL, or a path from /, with no query', isBaseUrl),
};

export const UPLOAD_SCHEMA: Schema = {
  ...RULES_SCHEMA,
  uploadDir: TEXT,
  tempDir: TEXT,
  secret: [IsString()],
  storage: STORAGE,
  stores: { each: STORE_SCHEMA },
  state: must(
    'a RedisState, a PostgresState, a MysqlState or another StateStore',
    hasMethod('swap'),
  ),
  fsync: BOOLEAN,
  expireAfterMs: DURATION,
  minFreeBytes: [IsInt(), Min(0)],
  onEvent: FUNCTION,
};

/** Throws an error that names every wrong or unknown option. */
export function checkOptions(caller: string, options: UploadRules, schema: Schema): void {
  const problems = findProblems(options, schema, '');
  try {
    const kinds = problems.length > 0 ? [] : [options, ...Object.values(options.fileFields ?? {})];
    for (const { signatures } of kinds) loadSignatures(signatures);
  } catch (error) {
    problems.push((error as Error).message);
  }
  if (problems.length > 0) throw new TypeError(`${caller}: ${problems.join('; ')}.`);
}

function findProblems(options: unknown, schema: Schema, prefix: string): string[] {
  if (!isObject(options)) return [`${prefix.slice(0, -1) || 'the options'} must be an object`];
  const values = Object.entries(options).filter(([, value]) => value !== undefined);
  const errors = validateSync(Object.assign(new (classOf(schema))(), options), {
    skipUndefinedProperties: true,
    forbidUnknownValues: false,
    stopAtFirstError: true,
    validationError: { target: false, value: false },
  });
  return [
    ...errors.flatMap(({ constraints }) =>
      Object.values(constraints ?? {}).map((text) => prefix + text),
    ),
    ...values.flatMap(([name, value]) => {
      const rule = Object.hasOwn(schema, name) ? schema[name] : undefined;
      if (!rule) return [`${prefix}${name} is not an option`];
      if (Array.isArray(rule)) return [];
      if ('each' in rule) return findProblemsInEach(value, rule.each, prefix + name);
      if (rule.orFunction && isFunction(value)) return [];
      const problems = findProblems(value, rule.nested, `${prefix}${name}.`);
      if (problems.length > 0 || !rule.required) return problems;
      const isGiven = (value as Record<string, unknown>)[rule.required] !== undefined;
      return isGiven ? [] : [`${prefix}${name}.${rule.required} is required`];
    }),
  ];
}

function findProblemsInEach(entries: unknown, schema: Schema, path: string): string[] {
  if (!isObject(entries)) return [`${path} must be an object`];
  return Object.entries(entries).flatMap(([name, entry]) =>
    findProblems(entry, schema, `${path}.${name}.`),
  );
}

// class-validator keeps what it is told for ever, so each schema becomes a class only once.
const classes = new WeakMap<Schema, new () => object>();

function classOf(schema: Schema): new () => object {
  const known = classes.get(schema);
  if (known) return known;
  class Options {}
  for (const [name, rule] of Object.entries(schema)) {
    if (Array.isArray(rule)) rule.forEach((decorate) => decorate(Options.prototype, name));
  }
  classes.set(schema, Options);
  return Options;
}
