// The keys under which Nest and TypeScript keep what decorators are given.
export {
  ENHANCER_KEY_TO_SUBTYPE_MAP as ENHANCERS,
  HTTP_CODE_METADATA as HTTP_CODE,
  METHOD_METADATA as METHOD,
  MODULE_PATH,
  PARAMTYPES_METADATA as PARAMETER_TYPES,
  PATH_METADATA as PATH,
  // A handler's decorated parameters, by names that start with the kind of decorator.
  ROUTE_ARGS_METADATA as PARAMETERS,
  VERSION_METADATA as VERSION,
} from '@nestjs/common/constants.js';
