import { createHash } from 'node:crypto';
import {
  type $Command,
  DeleteObjectsCommand,
  type S3Client,
  type S3ClientResolvedConfig,
  type ServiceInputTypes as Input,
  type ServiceOutputTypes as Output,
} from '@aws-sdk/client-s3';
import { retry } from '../../common/retry.js';
import { UploadError } from '../../common/upload-error.js';
import { isBusy, isUnsupported, S3Failure } from './s3-failure.js';
import { CALL_ID, DEADLINE_MS, type Endpoint, S3Watchdog, SILENCE } from './s3-watchdog.js';

type Command<I extends Input, O extends Output> = $Command<
  I,
  O,
  S3ClientResolvedConfig,
  Input,
  Output
>;
type RawRequest = Endpoint & { headers: Record<string, string>; body?: unknown };

/** What some servers lack. */
type Feature =
  'part copy' | 'bulk delete' | `conditional ${'put' | 'copy' | 'complete' | 'delete'}`;

interface CallOptions<O> {
  isLong?: boolean;
  /** For a call that cannot be repeated as it is. */
  isOnce?: boolean;
  controller?: AbortController;
  /** Reads the answer's body, as part of the call. */
  consume?: (output: O, signal: AbortSignal) => Promise<void>;
}

/** Does the work again, for some seconds, while S3 says that it is busy. */
export function retryWhileBusy<T>(
  work: () => Promise<T>,
  applies: (error: unknown) => boolean = () => true,
): Promise<T> {
  // Five pauses, of a length that differs between calls, so that racers fall out of step.
  const firstPauseMs = 250 * (1 + Math.random() / 2);
  return retry(work, (error) => isBusy(error) && applies(error), {
    firstPauseMs,
    longestPauseMs: Infinity,
    totalMs: 7500,
  });
}

/** Every call to S3 goes through here. It changes nothing in the client, which is the app's. */
export class S3Connection {
  /** When a call last worked, which shows that the bucket exists. */
  lastSuccess = -Infinity;
  /** Whether S3 has ever said 429, as those do that allow one write a second to a key. */
  limitsWrites = false;
  readonly #watchdog: S3Watchdog;
  readonly #lacking = new Set<Feature>();

  constructor(
    readonly client: S3Client,
    private readonly bucket: string,
  ) {
    this.#watchdog = new S3Watchdog(client, bucket);
  }

  send<I extends Input, O extends Output>(command: Command<I, O>, options: CallOptions<O> = {}) {
    const onWire = this.#tap(command);
    const call = () => this.#call(command, onWire, options);
    return options.isOnce ? call() : retryWhileBusy(call);
  }

  /** A feature counts as lacking once S3 has refused it and has taken the same work without it. */
  async prefer<T>(feature: Feature, using: () => Promise<T>, without: () => Promise<T>) {
    try {
      if (!this.lacks(feature)) return await using();
    } catch (error) {
      if (!isUnsupported(error)) throw error;
    }
    const result = await without();
    this.#lacking.add(feature);
    return result;
  }

  lacks(feature: Feature): boolean {
    return this.#lacking.has(feature);
  }

  async #call<I extends Input, O extends Output>(
    command: Command<I, O>,
    onWire: { id?: string },
    { isLong, controller = new AbortController(), consume }: CallOptions<O>,
  ): Promise<O> {
    const { signal } = controller;
    const deadline = DEADLINE_MS[isLong ? 'long' : 'usual'];
    const endWatch = this.#watchdog.watch(controller, deadline, onWire);
    try {
      const output = await this.client.send(command, { abortSignal: signal });
      this.lastSuccess = performance.now();
      await consume?.(output, signal);
      return output;
    } catch (error) {
      if (error instanceof UploadError) throw error;
      const isSilence = signal.reason === SILENCE;
      throw new S3Failure(isSilence ? SILENCE : (error as Error), {
        operation: command.constructor.name.replace(/Command$/, ''),
        bucket: this.bucket,
        wasReached: this.#watchdog.answers > 0,
        isSilence,
      });
    } finally {
      endWatch();
    }
  }

  /** Sees each of the SDK's attempts as it goes on the wire, and notes the id that it bears. */
  #tap<I extends Input, O extends Output>(command: Command<I, O>): { id?: string } {
    const onWire: { id?: string } = {};
    let attempts = 0;
    command.middlewareStack.add(
      (next) => async (args) => {
        const request = args.request as RawRequest;
        const { protocol, hostname, port } = request;
        this.#watchdog.endpoint = { protocol, hostname, port };
        onWire.id = request.headers[CALL_ID];
        // With Expect the SDK opens a connection for each call. A second attempt keeps it, since
        // a server that refuses a large body may hang up before we can read why.
        const { Expect, ...headers } = request.headers;
        const dropsExpect = Expect && attempts++ === 0;
        const result = await next(
          dropsExpect ? { ...args, request: { ...request, headers } } : args,
        );
        this.#watchdog.answers++;
        this.limitsWrites ||= (result.response as { statusCode?: number }).statusCode === 429;
        return result;
      },
      { step: 'deserialize', priority: 'low' },
    );
    return onWire;
  }
}

/** Many servers know no other checksum for a bulk delete than MD5, which the SDK no longer sends. */
export function bulkDelete(Bucket: string, keys: string[]): DeleteObjectsCommand {
  const Objects = keys.map((Key) => ({ Key }));
  const command = new DeleteObjectsCommand({ Bucket, Delete: { Objects, Quiet: true } });
  command.middlewareStack.add(
    (next) => (args) => {
      const { headers, body } = args.request as RawRequest;
      headers['content-md5'] = createHash('md5').update(String(body)).digest('base64');
      return next(args);
    },
    { step: 'build' },
  );
  return command;
}
