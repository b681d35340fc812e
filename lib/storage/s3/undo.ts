import { isSilence } from './s3-failure.js';

/** What we fail to remove is the sweep's work, and no reason to fail a request. */
export const leaveToSweep = () => undefined;

export async function undoOnFailure<T>(work: Promise<T>, undo: () => Promise<unknown> | undefined) {
  try {
    return await work;
  } catch (error) {
    const undoing = undo()?.catch(leaveToSweep);
    // Waiting for a silent S3 a second time would hold up the 503.
    if (!isSilence(error)) await undoing;
    throw error;
  }
}
