import { DATABASES } from '../support/databases.js';
import { useS3 } from '../support/servers.js';
import { clusterProfiles } from './run/cluster-profiles.js';
import { faultRun } from './run/run.js';

const profiles = DATABASES.map((name) => clusterProfiles(name, () => s3).cluster);

// In this order, so that the buckets are emptied while S3 still runs.
faultRun(profiles, { faults: 200, seeds: 2 });
const s3 = useS3();
