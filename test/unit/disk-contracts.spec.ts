import { diskContracts } from '../support/disk-contracts.js';
import { cleanUp } from '../support/files.js';

afterEach(cleanUp);

diskContracts();
