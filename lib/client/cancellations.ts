import type { Endpoint } from './endpoint.js';
import { UploadFailure } from './failure.js';

const TIMEOUT_MS = 10_000;

/** An upload whose bytes the server is to free. */
export interface Cancellation {
  url: string;
  key: string;
  /** Sends it with this endpoint's headers, which may be newer than its own. */
  send(endpoint: Endpoint, signal: AbortSignal): Promise<unknown>;
  onFailure(): void;
}

const underWay = new Map<Promise<void>, string>();
/** Those that met an expired login or a dead line. Their bytes still count against a quota. */
const owed = new Set<Cancellation>();

/** It never rejects. A cancellation that fails is sent again before the next upload to its URL. */
export function sendCancellation(cancellation: Cancellation, endpoint: Endpoint): Promise<void> {
  const onError = (error: unknown) => {
    const isHopeless = error instanceof UploadFailure && [400, 404].includes(error.status);
    if (isHopeless) return;
    owed.add(cancellation);
    cancellation.onFailure();
  };
  const sending: Promise<void> = cancellation
    .send(endpoint, AbortSignal.timeout(TIMEOUT_MS))
    .catch(onError)
    .then(() => void underWay.delete(sending));
  underWay.set(sending, cancellation.url);
  return sending;
}

/** Waits until the bytes of earlier uploads to this URL have been freed, as far as they can be. */
export async function finishCancellations(endpoint: Endpoint): Promise<void> {
  for (const cancellation of [...owed]) {
    if (cancellation.url !== endpoint.url) continue;
    owed.delete(cancellation);
    void sendCancellation(cancellation, endpoint);
  }
  await Promise.all(
    [...underWay].flatMap(([sending, url]) => (url === endpoint.url ? sending : [])),
  );
}

/** The bytes under this key are wanted after all. Says whether a cancellation was owed. */
export function withdrawCancellation(key: string): boolean {
  const count = owed.size;
  for (const cancellation of owed) if (cancellation.key === key) owed.delete(cancellation);
  return owed.size < count;
}
