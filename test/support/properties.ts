import fc from 'fast-check';

/** Asserts a property of fast-check's, on the same 2,000 cases in every run. */
export const holds = (...args) =>
  fc.assert((fc.property as any)(...args), { seed: 7, numRuns: 2000 });

/** The result, or the status of a refusal. Any other error fails the test. */
export function resultOr4xx(parse) {
  try {
    return parse();
  } catch (error) {
    if (!(error.status >= 400 && error.status < 500)) throw error;
    return error.status;
  }
}
