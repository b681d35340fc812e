import { leaseTimes } from '../../lib/resumable/lease-terms.js';
import { SHORT_LEASE } from './lease.js';

// Node loads this ahead of a child process's own code. See `useShortLeases`.
Object.assign(leaseTimes, SHORT_LEASE);
