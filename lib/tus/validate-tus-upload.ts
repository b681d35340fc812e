import { checkCount, checkSize, type KnownFacts } from '../files/validation.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import { acceptUpload } from '../resumable/accept-upload.js';
import type { Upload } from '../resumable/upload.js';
import type { UploadRecord } from '../resumable/upload-record.js';
import { validateUpload, type ValidationResult } from '../resumable/validate-upload.js';
import type { Description } from './metadata.js';
import { detailsOf, isJoinedFromPieces, isPiece } from './tus-record.js';
import type { TusRequest } from './tus-request.js';

/** What the rules made of an upload. A piece is not validated as a file, since it runs no handler. */
export interface TusValidation {
  file: IncomingFile;
  metadata: Record<string, string>;
  /** By which its size is limited. */
  known: KnownFacts;
  validated?: ValidationResult;
  /** To be recorded with its bytes. */
  facts: Partial<ValidationResult['facts']>;
}

/**
 * Applies the route's rules, anew for each request, and removes an upload that they refuse.
 * `length` is unknown while it is deferred.
 */
export function validateTusUpload(
  tus: TusRequest,
  upload: Upload,
  record: UploadRecord,
  describe: () => Description,
  length: number | undefined,
): Promise<TusValidation> {
  const isNewFile = upload.unstoredRecord && !isPiece(record);
  const arrival = {
    wire: 'tus' as const,
    name: isNewFile ? describe().file.originalName : undefined,
    isPiece: isPiece(record),
    isJoined: isJoinedFromPieces(record),
  };
  return acceptUpload(tus.context, upload, arrival, () =>
    applyRules(tus, record, describe(), length),
  );
}

async function applyRules(
  { context, endpointUrl }: TusRequest,
  record: UploadRecord,
  { file: described, metadata, fields }: Description,
  length: number | undefined,
): Promise<TusValidation> {
  const { appRequest } = context.exchange;
  const file = { ...described, id: record.id, size: length };
  appRequest.body = fields;
  // `beforeUpload` may judge by the size, so it is asked again when a deferred length comes.
  const bringsLength = detailsOf(record).isDeferred && length !== undefined;
  const admitted = bringsLength ? undefined : record.admitted;

  if (isPiece(record)) {
    // Its name and field come only with the whole, which is judged by them.
    checkCount(context, {}, 1);
    checkSize(context, {}, length ?? 0);
    if (!admitted) await context.rules.beforeUpload?.(file, appRequest);
    return { file, metadata, known: {}, facts: { admitted: 'piece' } };
  }
  const name = file.originalName;
  const place = `${endpointUrl} ${context.rules.routeName ?? ''}`;
  const validated = await validateUpload(context, { file, name, place }, admitted);
  return {
    file,
    metadata,
    known: { name, field: file.fieldName },
    validated,
    facts: validated.facts,
  };
}
