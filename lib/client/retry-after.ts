/** How long a reply asks to be left alone, in milliseconds, or 0. Header names are in lower case. */
export function retryAfterMs(headers: Record<string, string>): number {
  // By the server's clock where it can be read, since the user's may be wrong.
  const now = Date.parse(headers.date ?? '') || Date.now();
  const waits = Object.entries(headers)
    // A throttler of @nestjs/throttler that has a name adds it: `Retry-After-short`.
    .filter(([name]) => /^retry-after(-(?!ms$)|$)/.test(name))
    .map(([, value]) => (/^[\d.]+$/.test(value) ? Number(value) * 1000 : dateOf(value) - now));
  return Math.max(0, ...waits.filter(Number.isFinite));
}

/** `Date.parse` alone would find a date in nearly any text. */
const dateOf = (value: string) => (value.endsWith(' GMT') ? Date.parse(value) : NaN);
