/**
 * X5 and tus clients take any 2xx for a stored file, also one at the end of a redirect. But some
 * exception filters answer every error that way, so such a reply must have been earned.
 */
export class SuccessCheck {
  #isNeeded = () => false;
  #claim: 'pending' | 'earned' | 'forfeit' = 'pending';
  #failureStatus?: number;

  get failureStatus(): number | undefined {
    return this.#failureStatus;
  }

  /** It is asked as late as possible, since only a form's fields may show who sent it. */
  demand(isNeeded = () => true): void {
    this.#isNeeded = isNeeded;
  }

  /** The bytes are in, and the reply is ours or the handler's. */
  earn(): void {
    if (this.#claim === 'pending') this.#claim = 'earned';
  }

  /** Somebody else is about to answer, without waiting for the handler. */
  forfeit(): void {
    this.#claim = 'forfeit';
  }

  /** The request has failed, and the app's filters are about to answer. */
  fail(status: number): void {
    if (status >= 400) this.#failureStatus ??= status;
  }

  /** The status to send in place of this one. */
  correct(status: number): number {
    if (status >= 400 || !this.#isNeeded()) return status;
    return this.#failureStatus ?? (this.#claim === 'earned' ? status : 500);
  }
}
