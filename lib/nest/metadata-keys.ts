// The keys under which Nest and TypeScript keep what decorators are given.

/** Of @Controller, and of @Post and its kin. */
export const PATH = 'path';
export const METHOD = 'method';
/** Of RouterModule. */
export const MODULE_PATH = '__module_path__';
export const VERSION = '__version__';
export const HTTP_CODE = '__httpCode__';
/** Of @UseGuards and its kin. */
export const ENHANCERS = ['__guards__', '__interceptors__', '__pipes__', '__exceptionFilters__'];
/** A handler's decorated parameters, by names that start with the kind of decorator. */
export const PARAMETERS = '__routeArguments__';
export const PARAMETER_TYPES = 'design:paramtypes';
