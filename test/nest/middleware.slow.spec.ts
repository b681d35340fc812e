import {
  middlewareSuite,
  startExpress,
  startInGuard,
  startInInterceptor,
} from '../contracts/middleware.js';

describe.each([
  ['run by a guard', 'express', startInGuard],
  ['run by a guard', 'node', startInGuard],
  ['run by an interceptor inside ours', 'express', startInInterceptor],
  ['run by an interceptor inside ours', 'node', startInInterceptor],
  ['before the Express handler', 'express', startExpress],
])('with the usual middleware %s, on %s', (_, adapter, start) => middlewareSuite(start, adapter));
