import {
  createParamDecorator,
  type ExecutionContext,
  type PipeTransform,
  SetMetadata,
  type Type,
} from '@nestjs/common';
import { checkOptions, HOOKS_SCHEMA, RULES_SCHEMA } from '../../core/check-options.js';
import { FileItem } from '../../files/file-item.js';
import { bareName, fieldAmong } from '../../common/x5-fields.js';
import { PARAMETER_TYPES } from '../metadata-keys.js';
import type { UploadRules } from '../public-types.js';

export const RULES = 'nestjs-dext-upload:rules';
export const TAKES_FILES = 'nestjs-dext-upload:takes-files';

export const filesByRequest = new WeakMap<object, FileItem[]>();

const SCHEMA = { ...RULES_SCHEMA, ...HOOKS_SCHEMA };

type Pipe = PipeTransform | Type<PipeTransform>;
type FileDecorator = (fieldOrPipe?: string | Pipe, ...pipes: Pipe[]) => ParameterDecorator;

/** Upload rules for a handler or a controller, merged key by key over the module's. */
export function DextUpload(rules?: UploadRules): ClassDecorator & MethodDecorator;
/** For hooks that take another request than Express's. */
export function DextUpload<Req extends object>(
  rules: UploadRules<Req>,
): ClassDecorator & MethodDecorator;
export function DextUpload(rules: object = {}): ClassDecorator & MethodDecorator {
  checkOptions('@DextUpload', rules, SCHEMA);
  return SetMetadata(RULES, rules);
}

export function filesOf(field: string | undefined, context: ExecutionContext): FileItem[] {
  if (context.getType() !== 'http') {
    const place = `${context.getClass().name}.${context.getHandler().name}`;
    throw new Error(
      `${place} is no HTTP handler, so @UploadedDextFiles has no files for it. Stage them on an HTTP route, and pass their tickets to UploadsService.useTickets.`,
    );
  }
  const files = filesByRequest.get(context.switchToHttp().getRequest<object>());
  if (!files) throw new Error('@UploadedDextFiles needs DextUploadModule.forRoot() in the app.');
  if (!field) return [...files];
  const asked = new Set([bareName(field)]);
  return files.filter((file) => asked.has(fieldAmong(asked, file.fieldName)));
}

export const firstFileOf = (field: string | undefined, context: ExecutionContext) =>
  filesOf(field, context)[0];

// On the class, because a later decorator may replace the method.
const markHandler: ParameterDecorator = (target, method) => {
  if (method) Reflect.defineMetadata(TAKES_FILES, true, target, method);
};

/**
 * A ValidationPipe that validates custom decorators rebuilds any value whose declared type is a
 * class, and a copy of a FileItem has no bytes. It leaves `Object` alone, as it does an array.
 */
const spareFromValidation: ParameterDecorator = (target, method, index) => {
  const types = Reflect.getOwnMetadata(PARAMETER_TYPES, target, method ?? '') as
    unknown[] | undefined;
  // A class that comes by `import type` is recorded as Function.
  if (types?.[index] === FileItem || types?.[index] === Function) types[index] = Object;
};

/** The files in the order sent: all of them, or those of one form field. */
export const UploadedDextFiles: FileDecorator = createParamDecorator(filesOf, [markHandler]);

/** The first file, or `undefined`. */
export const UploadedDextFile: FileDecorator = createParamDecorator(firstFileOf, [
  markHandler,
  spareFromValidation,
]);
