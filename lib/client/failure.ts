export class UploadFailure extends Error {
  override readonly name = 'UploadFailure';

  constructor(
    message: string,
    /** The reply's status, or 0 if there was none. */
    readonly status = 0,
    /** Whether another try may work, and cannot store a file twice. */
    readonly isRetryable = false,
  ) {
    super(message);
  }
}
