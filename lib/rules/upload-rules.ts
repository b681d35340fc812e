import type { AppRequest } from '../common/app-request.js';
import type { ExtensionRules } from './extensions.js';
import type { Signatures } from './signatures/custom-signatures.js';

export type Awaitable<T> = T | Promise<T>;

/** A value at the limit passes. Sizes are in bytes. */
export interface UploadLimits {
  /** One whole file, however it comes. @default 1 TiB */
  fileSize?: number;
  /** One multipart body. @default 10 GiB */
  requestSize?: number;
  /** Files and tickets in one request. @default 10_000 */
  files?: number;
  /** All text fields and part headers of one request together. @default 32 MiB */
  textSize?: number;
  /** Unfinished uploads and tickets of one owner. @default Infinity */
  openUploads?: number;
}

/** What is known of a file before its bytes are stored. */
export interface IncomingFile {
  /** The same in every hook and event of this file's upload. */
  id: string;
  originalName: string;
  /** Lower case, without the dot; empty if there is none. */
  extension: string;
  /** As the client states it. Where a resumable upload states none, by the extension. */
  mimetype: string;
  fieldName: string;
  controlId: string;
  uniqueId: string;
  /** The file's parent path within the uploaded tree: safe segments joined by `/`. */
  folder: string;
  /** Unknown in a form, and for a tus upload whose length comes later. */
  size?: number;
}

export interface ReceivedFile extends IncomingFile {
  size: number;
  metadata: Record<string, string>;
  exif: Record<string, string>;
}

export interface UploadProgress<Req = AppRequest> {
  /** The file's. */
  id: string;
  /** Bytes so far: of a form's request, or of a resumable upload's whole file. */
  bytes: number;
  /** Unknown until the end where the client has stated no length. */
  total: number | undefined;
  file: IncomingFile;
  req: Req;
}

export interface MulterLimits {
  fieldNameSize?: number;
  fieldSize?: number;
  fields?: number;
  fileSize?: number;
  files?: number;
  parts?: number;
  headerPairs?: number;
  fieldNestingDepth?: number;
  fieldArrayIndexLimit?: number;
}

export interface MulterFile {
  fieldname: string;
  originalname: string;
  encoding: string;
  mimetype: string;
}

export interface MulterOptions<Req = AppRequest> {
  fileFilter?(
    req: Req,
    file: MulterFile,
    callback: (error: Error | null, accept?: boolean) => void,
  ): unknown;
  limits?: MulterLimits | ((req: Req) => MulterLimits);
  preservePath?: boolean;
}

/** What kinds of file pass. */
export interface KindRules extends ExtensionRules {
  /** Media types such as `image/*`, judged by content. SVG must be listed by name. @default all */
  allowedTypes?: readonly string[];
  /** @default 'noChecking' */
  signature?: 'noChecking' | 'absenceOrSame' | 'absenceNotAllow';
  /** Formats to add or replace, or the path of a JSON file that holds them. */
  signatures?: Signatures | string;
  /** A name whose extension is missing, or does not fit the content, gets the content's. @default false */
  fixExtension?: boolean;
}

/** The rules of one field. Those on kinds replace the route's; the route's limits still hold. */
export interface FileFieldRules extends KindRules {
  /** @default false */
  required?: boolean;
  /** Files and tickets together. */
  maxCount?: number;
  /** Of each file, in bytes. */
  maxSize?: number;
  /** The field also takes the tickets that `file.stage()` gives. @default false */
  tickets?: boolean;
}

export interface UploadRules<Req = AppRequest, File = ReceivedFile> extends KindRules {
  limits?: UploadLimits | ((req: Req) => Awaitable<UploadLimits>);
  /** The fields that may hold files, each with its own rules. @default any field */
  fileFields?: Record<string, FileFieldRules>;
  /** What a refused extension, type or signature does. @default 'error' */
  filterAction?: 'error' | 'flushing';
  /** Leaves out the refused files that `'flushing'` would hand over. @default false */
  compact?: boolean;
  /** A function gives a name, which may have folders before it. @default 'original' */
  naming?: 'original' | 'uuid' | ((file: ReceivedFile, req: Req) => Awaitable<string>);
  /** Of names and fields. @default 'utf-8' */
  charset?: string;
  /** Of X5's metadata. @default '[SPLT]' */
  separator?: string;
  /** Binds resumable uploads and tickets to a user: to any other they are unknown. */
  owner?(req: Req): Awaitable<string | number | null | undefined>;
  /** Whose `quota` and `openUploads` a request counts against, such as a tenant's. @default the `owner` */
  quotaOwner?(req: Req): Awaitable<string | number | null | undefined>;
  /** The bytes that the owner may still add, by the app's count of what it has saved. */
  quota?(req: Req): Awaitable<number>;
  /** Runs once for each file before its bytes are stored, and refuses by throwing. */
  beforeUpload?(file: IncomingFile, req: Req): unknown;
  /** Gets each whole file before the handler does, and refuses by throwing. */
  afterUpload?(file: File, req: Req): unknown;
  onProgress?(event: UploadProgress<Req>): unknown;
  multer?: MulterOptions<Req>;
  /** Refuses an EXTS block that has no checksum. @default false */
  requireChecksum?: boolean;
  /** For clients that percent-encode every `filename`, as React Native does. @default false */
  percentEncodedNames?: boolean;
  /** A request that ends with 400 or more undoes its saves, but for those with `overwrite`. @default false */
  rollback?: boolean;
  /** A form's file of at most this many bytes waits in memory. @default 0: none does */
  memoryThreshold?: number;
  /** Of the refusals that visitors read. A function gives a language tag, such as `ko-KR`. @default 'en' */
  language?: 'en' | 'ko' | ((req: Req) => string | false | null | undefined);
  /** Errors are JSON, as Nest's other errors are, except to X5 and tus clients. @default false */
  jsonErrors?: boolean;
  /** The route also takes tus 1.0. With `'strict'` a PATCH always gets 204. @default false */
  tus?: boolean | 'strict';
  /** Our client may send the bytes straight to the bucket. @default false */
  direct?: boolean;
}
