import { describeSize } from '../common/sizes.js';
import { bareName } from '../common/x5-fields.js';
import { filesOf, firstFileOf } from '../nest/upload/dext-upload.decorators.js';
import type { FileFieldRules, UploadRules } from '../rules/upload-rules.js';
import { parametersOf, type Route, type Schema } from './route.js';

const FILE = { type: 'string', format: 'binary' };
// Without the example, Swagger UI sends the word "string" for a picker that was left empty.
const FILES = { type: 'array', items: FILE, example: [''] };

/** A picker for each of `fileFields`, or else for each field that the handler asks for. */
export function filePickers(route: Route, fileFields: UploadRules['fileFields']) {
  const asked = askedFields(route);
  const fields: [string, FileFieldRules][] = fileFields
    ? Object.entries(fileFields)
    : (asked.length > 0 ? asked : [{ name: 'files' }]).map(({ name }) => [name, {}]);

  const pickers = fields.map(([name, rules]): [string, Schema] => {
    const takers = asked.filter((each) => bareName(each.name) === bareName(name));
    const takesOne = takers.length > 0 && takers.every((each) => each.takesOne);
    const isSingle = rules.maxCount === undefined ? takesOne : rules.maxCount === 1;
    const picker = isSingle ? FILE : { ...FILES, maxItems: rules.maxCount };
    return [name, { ...picker, description: describe(rules) }];
  });
  return {
    properties: Object.fromEntries(pickers),
    required: fields.filter(([, rules]) => rules.required).map(([name]) => name),
  };
}

/** A parameter that names no field takes any, so a plain name stands in. */
function askedFields(route: Route) {
  return parametersOf(route)
    .filter(({ factory }) => factory === filesOf || factory === firstFileOf)
    .map(({ factory, data }) => {
      const takesOne = factory === firstFileOf;
      const anyField = takesOne ? 'file' : 'files';
      return { name: typeof data === 'string' ? data : anyField, takesOne };
    });
}

function describe(rules: FileFieldRules): string | undefined {
  const { maxSize, allowedExtensions, allowedTypes, tickets } = rules;
  const sentences = [
    maxSize !== undefined && `At most ${describeSize(maxSize)} for each file.`,
    allowedExtensions && `Extensions: ${listOf(allowedExtensions)}.`,
    allowedTypes && `Types: ${listOf(allowedTypes)}.`,
    tickets && 'Also takes the tickets of files that were uploaded before.',
  ];
  return sentences.filter(Boolean).join(' ') || undefined;
}

// A description is Markdown, in which `image/*, video/*` would turn into italics.
const listOf = (items: readonly string[]) => items.map((item) => `\`${item}\``).join(', ');
