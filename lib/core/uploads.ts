import { isId } from '../common/ids.js';
import type { FileItem } from '../files/file-item.js';
import { kindOf } from '../files/wires.js';
import { readableRecord, statedSizeOf, type UploadRecord } from '../resumable/upload-record.js';
import type { UploadRepository } from '../resumable/upload-repository.js';
import { isOpen } from '../resumable/upload-state.js';
import { Upload } from '../resumable/upload.js';
import { checkHealth } from './check-health.js';
import type { UploadEngine } from './engine.js';
import {
  type RulesSource,
  USE_TICKETS_SCHEMA,
  useTickets,
  type UseTicketsOptions,
} from './use-tickets.js';

type Owner = string | number;

/** An unfinished upload, or a ticket. */
export interface OpenUpload {
  id: string;
  kind: 'exts' | 'tus' | 'direct' | 'ticket';
  owner?: string;
  /** A piece of a tus upload has none. */
  name?: string;
  /** Unknown while a tus upload's length is still to come. */
  size?: number;
  received: number;
  expiresAt: Date;
}

/** The uploads and tickets that wait in temporary storage, in all processes. */
export class Uploads<MoreRules = object> {
  readonly #engine: UploadEngine;
  readonly #repository: UploadRepository;
  readonly #rules: RulesSource;

  /** @internal */
  constructor(engine: UploadEngine, rules?: RulesSource) {
    this.#engine = engine;
    this.#repository = engine.repository;
    this.#rules = rules ?? {
      schema: USE_TICKETS_SCHEMA,
      layersFor: (own) => [engine.options, own],
    };
  }

  /**
   * Gives the tickets' files to `work`, in their order, and gives what that gives. Its return uses
   * the tickets up, and after a throw they still work. It needs no HTTP request.
   */
  useTickets<T, Req extends object = object>(
    tickets: readonly string[],
    options: UseTicketsOptions<Req> & MoreRules,
    work: (files: FileItem[]) => T | Promise<T>,
  ): Promise<T> {
    return useTickets(this.#engine, this.#rules, tickets, options as UseTicketsOptions, work);
  }

  /** All of them, or one owner's, read as you iterate. */
  async *list(filter: { owner?: Owner } = {}): AsyncGenerator<OpenUpload, void, undefined> {
    // An owner that turned out to be undefined must not be shown everybody's uploads.
    const isWanted = ({ owner = '' }: UploadRecord) =>
      !('owner' in filter) || (owner !== '' && owner === String(filter.owner ?? ''));
    try {
      for await (const { record: stored } of this.#repository.services.state.list('upload')) {
        const record = readableRecord(stored);
        if (record && stored.expiresAt >= Date.now() && isOpen(record) && isWanted(record))
          yield describe(record, stored.expiresAt);
      }
    } catch (error) {
      this.#rethrow(error);
    }
  }

  /** Removes an upload or a ticket, and says whether it did. One that a handler is using stays. */
  async cancel(id: string): Promise<boolean> {
    return isId(id) && Upload.cancel(this.#repository, id).catch(this.#rethrow);
  }

  /** As `cancel`, by a ticket's text. Another owner's ticket stays. */
  async cancelTicket(ticket: string, owner?: Owner | null): Promise<boolean> {
    if (typeof ticket !== 'string') return false;
    const opening = this.#repository.keyring.open('ticket', String(owner ?? ''), ticket);
    const key = await opening.catch(this.#rethrow);
    return !!key && this.cancel(key.id);
  }

  /** Tries the storage and the state store, with a write. It rejects within seconds. */
  check(): Promise<void> {
    return checkHealth(this.#repository.services).catch(this.#rethrow);
  }

  readonly #rethrow = (error: unknown): never => {
    throw this.#repository.services.translate(error);
  };
}

function describe(record: UploadRecord, expiresAt: number): OpenUpload {
  const { id, owner, offset, details } = record;
  const name = record.originalName ?? details?.originalName;
  const size = statedSizeOf(record);
  return {
    id,
    kind: kindOf(record),
    owner,
    name,
    size,
    received: offset,
    expiresAt: new Date(expiresAt),
  };
}
