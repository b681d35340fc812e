import { UploadError } from '../common/upload-error.js';
import type { Delivery } from '../files/delivery.js';
import type { FileItem } from '../files/file-item.js';
import { listTickets } from '../files/listed-tickets.js';
import type { DeliveryContext, Services } from '../files/upload-context.js';
import { isTakeover } from '../http/request-outcome.js';
import { localize } from '../rules/language.js';
import { limitsFor } from '../rules/limits.js';
import { mergeRules, type RouteRules, type RulesLayer } from '../rules/route-rules.js';
import type { Awaitable, FileFieldRules, UploadRules } from '../rules/upload-rules.js';
import { checkOptions, LIMIT, must, RULES_SCHEMA, type Schema } from './check-options.js';
import { completeDelivery } from './complete-delivery.js';
import type { UploadEngine } from './engine.js';

/** The `fieldName` of the files, by which refusals name them too. */
const FIELD = 'tickets';

const RULE_NAMES = [
  'allowedTypes',
  'allowedExtensions',
  'deniedExtensions',
  'allowNoExtension',
  'fixExtension',
  'signature',
  'signatures',
  'limits',
  'filterAction',
  'compact',
  'naming',
  'rollback',
  'language',
  'quota',
  'quotaOwner',
  'beforeUpload',
  'afterUpload',
] as const;

/** Rules given here are merged over the module's, as a route's are. */
export interface UseTicketsOptions<Req = object>
  extends
    Pick<UploadRules<Req, FileItem>, (typeof RULE_NAMES)[number]>,
    Pick<FileFieldRules, 'required' | 'maxCount' | 'maxSize'> {
  /** As the hook `owner` gave it when the files were staged. @default that hook's answer for `req` */
  owner?: string | number | null;
  /** What the hooks get as their request. @default an empty object */
  req?: Req;
}

export const USE_TICKETS_SCHEMA: Schema = {
  ...Object.fromEntries(RULE_NAMES.map((name) => [name, RULES_SCHEMA[name]!])),
  required: must('a boolean', (value) => typeof value === 'boolean'),
  maxCount: LIMIT,
  maxSize: LIMIT,
  owner: must(
    'a string or a number',
    (value) => value === null || ['string', 'number'].includes(typeof value),
  ),
  req: must('an object', (value) => typeof value === 'object'),
};

/** How Nest or Express checks a call's own rules, and puts the module's beneath them. */
export interface RulesSource {
  schema: Schema;
  layersFor(own: RulesLayer): RulesLayer[];
}

/** Runs `work` as a route that takes these tickets would run its handler. */
export async function useTickets<T>(
  { services, tickets }: UploadEngine,
  source: RulesSource,
  texts: readonly string[],
  options: UseTicketsOptions,
  work: (files: FileItem[]) => Awaitable<T>,
): Promise<T> {
  if (!Array.isArray(texts)) throw new TypeError('useTickets: tickets must be a list.');
  if (typeof work !== 'function') throw new TypeError('useTickets: work must be a function.');
  checkOptions('useTickets', options as UploadRules, source.schema);
  const rules = rulesOf(options, source);
  const exchange = { appRequest: options.req ?? {}, url: '', hasClientLeft: false };
  const refuse = (error: unknown): never => {
    throw services.translate(localize(error, rules, exchange.appRequest));
  };

  const claim = async () => {
    const limits = await limitsFor(rules, exchange.appRequest);
    const context: DeliveryContext = { exchange, rules, limits, services };
    return completeDelivery(context, NO_FILES, tickets, () => listTickets(rules, FIELD, texts));
  };
  const delivery = await claim().catch((error) =>
    refuse(options.req ? error : blameNoRequest(error)),
  );
  return runAndSettle(delivery, work, services, refuse);
}

const done = () => Promise.resolve();
const NO_FILES: Delivery = { files: [], whenIdle: done, release: done };

function rulesOf(options: UseTicketsOptions, source: RulesSource): RouteRules {
  const { owner, req, required, maxCount, maxSize, ...own } = options;
  const fileFields = { [FIELD]: { required, maxCount, maxSize, tickets: true } };
  const rules = mergeRules(source.layersFor({ ...own, fileFields }));
  // Without a request, the module's hooks cannot tell who is asking.
  if (!req) rules.quotaOwner = own.quotaOwner;
  if (!req || (owner ?? undefined) !== undefined) rules.owner = () => owner;
  return rules;
}

/** A hook that reads `req.user.id` of an empty object throws a TypeError that names no cure. */
function blameNoRequest(error: unknown): unknown {
  if (!(error instanceof TypeError)) return error;
  const advice = 'If it reads its request, give useTickets the option req.';
  return new UploadError('MISCONFIGURED', `A hook has failed. ${advice}`, error);
}

/** There is no reply to wait for, so the return or the throw of `work` is the outcome. */
async function runAndSettle<T>(
  delivery: Delivery,
  work: (files: FileItem[]) => Awaitable<T>,
  { report }: Services,
  refuse: (error: unknown) => never,
): Promise<T> {
  const failed = (error: unknown) => report('Settling tickets failed', error);
  try {
    let result: T;
    try {
      result = await work([...delivery.files]);
      await delivery.confirm?.().catch(refuse);
    } catch (error) {
      await delivery.conclude?.({ status: 500, error }).catch(failed);
      throw error;
    }
    // The work is done, so only the loss of a ticket to another caller makes it a failure.
    await delivery
      .conclude?.({ status: 200 })
      .catch((error) => (isTakeover(error) ? refuse(error) : failed(error)));
    return result;
  } finally {
    await delivery.release().catch(failed);
  }
}
