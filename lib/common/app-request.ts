/** The framework's request, as the app's guards saw it. We only fill its body and hand it to hooks. */
export interface AppRequest {
  body?: unknown;
}
