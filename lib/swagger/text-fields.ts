import type { Type } from '@nestjs/common';
import { type ApiBodyOptions, ApiExtraModels, getSchemaPath } from '@nestjs/swagger';
import { explodeArrays } from './array-encoding.js';
import { decorate, type Parameter, parametersOf, type Route, type Schema } from './route.js';

// The keys under which Swagger keeps @ApiBody and @ApiExtraModels, and how Nest names a @Body().
const API_PARAMETERS = 'swagger/apiParameters';
const EXTRA_MODELS = 'swagger/apiExtraModels';
const BODY_PARAMETER = /^3:/;

const SCALARS = new Map<unknown, string>([
  [String, 'string'],
  [Number, 'number'],
  [Boolean, 'boolean'],
]);

interface ApiParameter {
  in: string;
  type?: unknown;
  schema?: Schema;
  encoding?: ApiBodyOptions['encoding'];
}

/** The form's text: the DTO, and each `@Body('name')`. It takes the place of the route's @ApiBody. */
export function takeTextFields(route: Route) {
  const stated = (Reflect.getMetadata(API_PARAMETERS, route.handler) ?? []) as ApiParameter[];
  const others = stated.filter((parameter) => parameter.in !== 'body');
  Reflect.defineMetadata(API_PARAMETERS, others, route.handler);

  const bodies = parametersOf(route).filter(({ key }) => BODY_PARAMETER.test(key));
  const apiBody = stated.find((parameter) => parameter.in === 'body');
  const whole = bodies.find(({ data }) => !data);
  const dto = apiBody
    ? (apiBody.schema ?? referTo(route, apiBody.type))
    : (convert(whole?.schema) ?? referTo(route, whole?.type));
  const named = bodies.flatMap(({ data, type }): [string, Schema][] =>
    typeof data === 'string' ? [[data, schemaOfField(type)]] : [],
  );
  const schema = { ...(dto && { allOf: [dto] }), properties: Object.fromEntries(named) };
  const models = Reflect.getMetadata(EXTRA_MODELS, route.handler) as Type[] | undefined;
  return { schema, encoding: { ...explodeArrays(schema, models), ...apiBody?.encoding } };
}

function schemaOfField(type: unknown): Schema {
  if (type === Array) return { type: 'array', items: { type: 'string' } };
  return { type: SCALARS.get(type) ?? 'string' };
}

function convert(schema: Parameter['schema']): Schema | undefined {
  try {
    return schema?.['~standard']?.jsonSchema?.input({ target: 'openapi-3.0' });
  } catch {
    // What OpenAPI cannot express must not stop the app.
    return undefined;
  }
}

function referTo(route: Route, type: unknown): Schema | undefined {
  // An interface leaves only `Object` behind.
  const isDto = typeof type === 'function' && type !== Object && type !== Array;
  if (!isDto || SCALARS.has(type)) return undefined;
  decorate(route, ApiExtraModels(type));
  return { $ref: getSchemaPath(type) };
}
