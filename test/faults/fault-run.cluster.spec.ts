import { useS3 } from '../support/servers.js';
import { clusterProfiles } from './run/cluster-profiles.js';
import { faultRun } from './run/run.js';

const { busy, cluster } = clusterProfiles('redis', () => s3);

// In this order, so that the buckets are emptied while S3 still runs.
faultRun([busy, cluster], { faults: 200, seeds: 1 });
const s3 = useS3();
