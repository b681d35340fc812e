import type { ApiBodyOptions } from '@nestjs/swagger';
import { PARAMETER_TYPES, PARAMETERS } from '../nest/metadata-keys.js';

export type Schema = Extract<ApiBodyOptions, { schema: unknown }>['schema'];

/** A controller's method. */
export interface Route {
  prototype: object;
  method: string | symbol;
  handler: object;
}

/** As Nest keeps a decorated parameter. */
export interface Parameter {
  index: number;
  /** The decorator's first argument. */
  data?: unknown;
  /** Of a custom decorator. */
  factory?: unknown;
  /** A Standard Schema, such as Zod's, in place of a DTO class. */
  schema?: { '~standard'?: { jsonSchema?: { input(options: { target: string }): Schema } } };
}

/** In the order of the handler's signature. `key` starts with the kind of decorator. */
export function parametersOf({ prototype, method }: Route) {
  const types = Reflect.getMetadata(PARAMETER_TYPES, prototype, method) as unknown[] | undefined;
  const parameters = Reflect.getMetadata(PARAMETERS, prototype.constructor, method) as
    Record<string, Parameter> | undefined;
  return Object.entries(parameters ?? {})
    .map(([key, parameter]) => ({ ...parameter, key, type: types?.[parameter.index] }))
    .sort((a, b) => a.index - b.index);
}

export function decorate(route: Route, ...decorators: MethodDecorator[]): void {
  for (const each of decorators) each(route.prototype, route.method, { value: route.handler });
}
