import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { leaseTimes } from '../../lib/resumable/lease-terms.js';

// Fifteen heartbeats to a lease, where the real one has five, so that a busy machine may miss some.
export const SHORT_LEASE = { heartbeatMs: 100, leaseMs: 1500 };

/**
 * Shortens the leases of the file or `describe` that calls it, in this process and in those that
 * `startNode` starts. A released build keeps its own times, so it cannot take part.
 */
export function useShortLeases() {
  const real = { ...leaseTimes };
  const { NODE_OPTIONS = '' } = process.env;
  const preload = pathToFileURL(path.resolve('.build/test/test/support/lease-preload.js'));
  beforeAll(() => {
    Object.assign(leaseTimes, SHORT_LEASE);
    process.env.NODE_OPTIONS = `${NODE_OPTIONS} --import=${preload.href}`;
  });
  afterAll(() => {
    Object.assign(leaseTimes, real);
    process.env.NODE_OPTIONS = NODE_OPTIONS;
  });
}

/** How long a wait must be to outlast a lease, at the times now in force. */
export const pastLeaseMs = () => 1.2 * leaseTimes.leaseMs;
