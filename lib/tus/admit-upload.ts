import { checkSize, type Known } from '../files/admission.js';
import type { IncomingFile } from '../rules/upload-rules.js';
import type { UploadRecord } from '../resumable/upload-record.js';
import { admit, type Verdict } from '../resumable/verdict.js';
import type { Description } from './metadata.js';
import { isPiece } from './tus-record.js';
import type { TusRequest } from './tus-request.js';

/** What the rules made of an upload. A piece has no verdict, since it runs no handler. */
export interface Admission {
  file: IncomingFile;
  metadata: Record<string, string>;
  /** By which its size is limited. */
  known: Known;
  verdict?: Verdict;
  /** To be recorded with its bytes. */
  facts: Partial<Verdict['facts']>;
}

/** Applies the route's rules, anew for each request. `length` is unknown while it is deferred. */
export async function admitUpload(
  { intake, endpointUrl }: TusRequest,
  record: UploadRecord,
  { file: described, metadata, fields }: Description,
  length: number | undefined,
): Promise<Admission> {
  const { appRequest } = intake.exchange;
  const file = { ...described, size: length };
  appRequest.body = fields;

  if (isPiece(record)) {
    // Its name and field come only with the whole, which is judged by them.
    checkSize(intake, {}, length ?? 0);
    if (!record.admitted) await intake.rules.beforeUpload?.(file, appRequest);
    return { file, metadata, known: {}, facts: { admitted: 'piece' } };
  }
  const name = file.originalName;
  const place = `${endpointUrl} ${intake.rules.routeName ?? ''}`;
  const verdict = await admit(intake, { file, name, place }, record.admitted);
  return { file, metadata, known: { name, field: file.fieldName }, verdict, facts: verdict.facts };
}
