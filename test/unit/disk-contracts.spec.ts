import { diskContracts } from '../support/disk-contracts.js';
import { diskUndoSuite } from '../support/disk-undo-suite.js';
import { cleanUp } from '../support/files.js';

afterEach(cleanUp);

diskContracts();
diskUndoSuite();
