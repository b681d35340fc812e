import path from 'node:path';
import { Readable } from 'node:stream';
import { lookup } from 'mime-types';
import { cleanFileName, extensionOf } from '../common/file-names.js';
import { randomId } from '../common/ids.js';
import { UploadError } from '../common/upload-error.js';
import { FileItem } from '../files/file-item.js';
import type { FileContext } from '../files/upload-context.js';
import { TempFile } from '../files/temp-file.js';
import { mergeDefined, mergeRules } from '../rules/route-rules.js';
import { StoredFiles } from '../saved/stored-files.js';
import type { ByteRange, Destination, Storage } from '../storage/storage.js';
import { type SavedFile, Store } from '../storage/store.js';

export { checkStateStore } from './check-state-store.js';

/** Any other property or method of a FileItem can be given too, such as `save: jest.fn()`. */
export interface FileItemOptions extends Partial<FileItem> {
  /** As a client would send it. */
  name: string;
  /** @default no bytes */
  content?: string | Uint8Array;
  /** Your `StorageService`, or an Express handler's `storage`: the file is then really saved there. */
  storage?: StoredFiles;
  /** With `storage`: whose ticket `stage` gives. */
  owner?: string | number;
}

export interface TestFileItem extends FileItem {
  /** What `save` gave, once it has been called, unless a transaction has undone it. */
  readonly saved?: SavedFile;
  /** What `stage` gave, once it has been called. */
  readonly ticket?: string;
}

/** A real FileItem for a unit test. Without `storage` it needs no app, and its `save` writes nothing. */
export function createFileItem(options: FileItemOptions): TestFileItem {
  const { name, content = '', storage, owner, ...given } = options;
  if (storage !== undefined && !(storage instanceof StoredFiles))
    throw new TypeError("createFileItem: storage must be the module's StorageService.");
  const bytes = Buffer.from(content);
  const services = storage ? StoredFiles.servicesOf(storage) : imitateServices(bytes);
  const issueTicket: typeof services.issueTicket = async (...args) => {
    const ticket = await services.issueTicket(...args);
    Object.assign(file, { ticket: ticket.text });
    return ticket;
  };
  const context: FileContext = {
    exchange: { appRequest: {} },
    rules: mergeRules([{ owner: () => owner }]),
    services: { ...services, issueTicket },
  };

  const temp = new TempFile(services.stores.get().storage, bytes, bytes.length, (run) => run());
  const { rejection } = given;
  const file = new FileItem(
    context,
    factsOf(cleanFileName(name)),
    rejection ? new UploadError(rejection.code, rejection.message) : temp,
  );
  if (!('saved' in given))
    Object.defineProperty(file, 'saved', { get: () => temp.saved, enumerable: true });
  return Object.assign(file, mergeDefined([given]));
}

/** Has a store of every name, and keeps nothing in any. */
function imitateServices(bytes: Buffer): FileContext['services'] {
  const uploadDir = path.resolve('files/store');
  const done = () => Promise.resolve();
  const imitation: Partial<Storage> = {
    isFolder: () => Promise.resolve(false),
    removeTemp: done,
    read: (_location: string, range?: ByteRange) =>
      Readable.from([Buffer.from(bytes.subarray(range?.start, range && range.end + 1))]),
    publish(_source: unknown, _size: number, { dir, folders, name, isUndoable }: Destination) {
      const savedPath = path.resolve(uploadDir, dir, ...folders, name);
      const key = path.relative(uploadDir, savedPath).replaceAll(path.sep, '/');
      return Promise.resolve({ savedPath, name, key, undo: isUndoable ? done : undefined });
    },
  };
  const storage = imitation as Storage;
  return {
    stores: { get: (name) => new Store({ name: name ?? undefined, storage, uploadDir }) },
    issueTicket: () => Promise.resolve({ text: randomId(), revoke: done }),
    translate: (error) => error,
  };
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
