import { DATABASES } from '../support/databases.js';
import { useS3 } from '../support/servers.js';
import { clusterProfiles } from './run/cluster-profiles.js';
import { faultRun } from './run/run.js';

const [postgres, mariadb] = DATABASES.map((name) => clusterProfiles(name, () => s3));

// In this order, so that the buckets are emptied while S3 still runs.
faultRun([mariadb.busy, postgres.cluster, mariadb.cluster, postgres.busy], {
  faults: 200,
  seeds: 2,
});
const s3 = useS3();
