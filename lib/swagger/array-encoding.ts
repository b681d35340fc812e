import type { Type } from '@nestjs/common';
import * as swagger from '@nestjs/swagger';
import type { Schema } from './route.js';

type Schemas = Record<string, Schema>;

/**
 * The form's `encoding`. Without `explode`, Swagger UI joins an array into the one value `x,y`.
 * Only arrays get it: it would turn an object's properties into fields of the form.
 */
export function explodeArrays(form: Schema, models: Type[] = []) {
  // Early releases of Swagger 11 lack it, and put `encoding` where no document may have it.
  if (!swagger.generateSchema) return {};
  const schemas = Object.fromEntries(models.flatMap((model) => Object.entries(schemasOf(model))));
  const isArray = (field: Schema) =>
    variantsOf(field, schemas).some((each) => 'type' in each && each.type === 'array');
  const arrays = variantsOf(form, schemas)
    .flatMap((each) => Object.entries(('properties' in each && each.properties) || {}))
    .filter(([, field]) => isArray(field));
  return Object.fromEntries(arrays.map(([name]) => [name, { style: 'form', explode: true }]));
}

function schemasOf(model: Type): Schemas {
  try {
    return swagger.generateSchema(model).schemas;
  } catch {
    // Swagger reports a faulty DTO itself, when the document is made.
    return {};
  }
}

/** The schema, and all that it refers to or is combined from. */
function variantsOf(schema: Schema, schemas: Schemas): Schema[] {
  const found = new Set([schema]);
  for (const each of found) {
    const parts =
      '$ref' in each
        ? [schemas[each.$ref.split('/').pop() ?? '']]
        : [each.allOf, each.oneOf, each.anyOf].flat();
    for (const part of parts) if (part) found.add(part);
  }
  return [...found];
}
