import { HttpCode } from '@nestjs/common';
import { ApiBody, ApiConsumes } from '@nestjs/swagger';
import { RULES } from '../nest/upload/dext-upload.decorators.js';
import { HTTP_CODE } from '../nest/metadata-keys.js';
import { ON_RULES, type RulesListener } from '../nest/upload/upload-routes.js';
import type { UploadRules } from '../rules/upload-rules.js';
import { filePickers } from './file-pickers.js';
import { decorate, type Route } from './route.js';
import { takeTextFields } from './text-fields.js';

// The key under which Swagger keeps @ApiResponse.
const RESPONSES = 'swagger/apiResponse';

/** Shows an upload route in Swagger: a multipart form with its files and its `@Body()`. */
export function ApiDextUpload(): MethodDecorator {
  return (prototype, method) => {
    // By then every other decorator of the method and of its class has run.
    queueMicrotask(() => {
      const route = { prototype, method, handler: Reflect.get(prototype, method) as object };
      describeForm(route);
      describeStatus(route);
    });
  };
}

function describeForm(route: Route): void {
  const { schema: text, encoding } = takeTextFields(route);
  const schema = { type: 'object', ...text };
  const addPickers: RulesListener = ({ fileFields }) => {
    const files = filePickers(route, fileFields);
    const required = files.required.length > 0 ? files.required : undefined;
    Object.assign(schema, { properties: { ...text.properties, ...files.properties }, required });
  };

  const [own, controllers] = [route.handler, route.prototype.constructor].map(
    (target) => Reflect.getMetadata(RULES, target) as UploadRules | undefined,
  );
  addPickers({ fileFields: own?.fileFields ?? controllers?.fileFields });
  // The module's rules are known only once an app is made.
  Reflect.defineMetadata(ON_RULES, addPickers, route.handler);
  // Swagger would put the Standard Schema of a @Body() in place of the whole form.
  const body = {
    schema,
    standardSchema: null,
    ...(Object.keys(encoding).length > 0 && { encoding }),
  };
  decorate(route, ApiConsumes('multipart/form-data'), ApiBody(body));
}

/** An upload route answers 200 where Swagger, and its compiler plugin, expect a POST's 201. */
function describeStatus(route: Route): void {
  const status = (Reflect.getMetadata(HTTP_CODE, route.handler) as number | undefined) ?? 200;
  decorate(route, HttpCode(status));
  const stated = Reflect.getMetadata(RESPONSES, route.handler) as
    Record<number, object> | undefined;
  if (!stated) return;
  const { 201: created = { description: '' }, ...others } = stated;
  Reflect.defineMetadata(RESPONSES, { [status]: created, ...others }, route.handler);
}
