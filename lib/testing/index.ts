import path from 'node:path';
import { Readable } from 'node:stream';
import { lookup } from 'mime-types';
import { cleanFileName, extensionOf } from '../common/file-names.js';
import { randomId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import { FileItem } from '../files/file-item.js';
import type { FileContext } from '../files/upload-context.js';
import { type SavedFile, TempFile } from '../files/temp-file.js';
import { mergeDefined, mergeRules } from '../rules/route-rules.js';
import type { ByteRange, Destination } from '../storage/storage.js';

export { checkStateStore } from './check-state-store.js';

/** Any other property or method of a FileItem can be given too, such as `save: jest.fn()`. */
export interface FileItemOptions extends Partial<FileItem> {
  /** As a client would send it. */
  name: string;
  /** @default no bytes */
  content?: string | Uint8Array;
}

export interface TestFileItem extends FileItem {
  /** What `save` gave, once it has been called, unless a transaction has undone it. */
  readonly saved?: SavedFile;
  /** What `stage` gave, once it has been called. */
  readonly ticket?: string;
}

/** A real FileItem for a unit test. It needs no app, and its `save` writes nothing. */
export function createFileItem({ name, content = '', ...given }: FileItemOptions): TestFileItem {
  const bytes = Buffer.from(content);
  const uploadDir = path.resolve('files/store');
  const storage = {
    isFolder: () => Promise.resolve(false),
    removeTemp: () => Promise.resolve(),
    read: (_location: string, range?: ByteRange) =>
      Readable.from([Buffer.from(bytes.subarray(range?.start, range && range.end + 1))]),
    publish(_source: unknown, size: number, { dir, folders, name, isUndoable }: Destination) {
      const savedPath = path.resolve(uploadDir, dir, ...folders, name);
      const key = path.relative(uploadDir, savedPath).replaceAll(path.sep, '/');
      Object.assign(file, { saved: { savedPath, name, key, size } });
      const undo = () => Promise.resolve(void Object.assign(file, { saved: undefined }));
      return Promise.resolve({ savedPath, name, key, undo: isUndoable ? undo : undefined });
    },
  };
  const issueTicket = () => {
    const text = randomId();
    Object.assign(file, { ticket: text });
    return Promise.resolve({ text, revoke: () => Promise.resolve() });
  };
  const context: FileContext = {
    exchange: { appRequest: {} },
    rules: mergeRules([]),
    services: { uploadDir, storage, issueTicket, translate: (error) => error },
  };

  const { rejection } = given;
  const file = new FileItem(
    context,
    factsOf(cleanFileName(name)),
    rejection
      ? new UploadError(rejection.code, rejection.message)
      : new TempFile(storage, bytes, bytes.length, (change) => change()),
  );
  return Object.assign(file, mergeDefined([given]));
}

function factsOf(originalName: string) {
  const extension = extensionOf(originalName);
  return {
    id: randomId(),
    originalName,
    extension,
    mimetype: lookup(extension) || 'application/octet-stream',
    fieldName: 'file',
    controlId: '',
    uniqueId: '',
    folder: '',
    metadata: {},
    exif: {},
  };
}
