import { bareName } from '../common/x5-fields.js';
import { functionId } from './hook-id.js';
import { loadSignatures, type SignatureTable } from './signatures/custom-signatures.js';
import type { FileFieldRules, UploadRules } from './upload-rules.js';

type Defaulted = 'signature' | 'filterAction' | 'compact' | 'naming' | 'separator';

/** The rules of one route, with the defaults filled in. */
export interface RouteRules
  extends Omit<UploadRules, Defaulted | 'limits'>, Required<Pick<UploadRules, Defaulted>> {
  /** Tells apart the routes that share a URL, as versions and hosts can. */
  routeName?: string;
  /** The fields that the handler's parameters name. Absent if no field is singled out. */
  handlerFields?: ReadonlySet<string>;
  /** Tells this route's `afterUpload` from any other. */
  afterUploadId?: string;
  signatureTable: SignatureTable;
  /** Limits can depend on the request, so they are merged for each one. */
  layers: UploadRules[];
  /** The entries of `fileFields` by their names without `[]`, each merged over the route's rules. */
  fields?: ReadonlyMap<string, FieldRules>;
}

/** The rules of a module, a controller, a handler or a provider of hooks. */
export type RulesLayer = UploadRules & Pick<RouteRules, 'afterUploadId'>;

export type FieldRules = RouteRules & FileFieldRules;

const DEFAULTS = {
  signature: 'noChecking',
  filterAction: 'error',
  compact: false,
  naming: 'original',
  separator: '[SPLT]',
} as const;

/** Later layers win, key by key: the module, the controller, the handler. */
export function mergeRules(layers: RulesLayer[]): RouteRules {
  const rules = { ...mergeLayers(layers), afterUploadId: afterUploadIdOf(layers) };
  if (!rules.fileFields) return rules;
  const fields = Object.entries(rules.fileFields).map(
    ([name, field]) => [bareName(name), mergeLayers([...layers, field])] as const,
  );
  return { ...rules, fields: new Map(fields) };
}

function afterUploadIdOf(layers: RulesLayer[]): string | undefined {
  const layer: { afterUpload?: object; afterUploadId?: string } | undefined = layers.findLast(
    (each) => !!each.afterUpload,
  );
  return layer?.afterUpload && (layer.afterUploadId ?? functionId(layer.afterUpload, layer));
}

function mergeLayers(layers: UploadRules[]): RouteRules {
  return {
    ...DEFAULTS,
    ...mergeDefined(layers),
    multer: mergeDefined(layers.map((layer) => layer.multer)),
    signatureTable: new Map(layers.flatMap((layer) => [...loadSignatures(layer.signatures)])),
    layers: layers.map((layer) => mergeDefined([layer])),
  };
}

export function mergeDefined<T extends object>(layers: (T | undefined)[]): Partial<T> {
  const entries = layers.flatMap((layer) => (layer ? entriesOf(layer) : []));
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined)) as Partial<T>;
}

/** Includes what an instance has from its class, so that a hook written as a method is not lost. */
function entriesOf(object: object, owner = object): [string, unknown][] {
  const own = Object.getOwnPropertyNames(owner).filter((name) => name !== 'constructor');
  const entries = own.map((name): [string, unknown] => {
    const value: unknown = Reflect.get(object, name);
    return [name, typeof value === 'function' ? value.bind(object) : value];
  });
  const parent = Object.getPrototypeOf(owner) as object | null;
  const isFromClass = parent && Object.getPrototypeOf(parent) !== null;
  return isFromClass ? [...entriesOf(object, parent), ...entries] : entries;
}
