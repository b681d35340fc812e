import { eventsSuite } from '../contracts/events.js';
import { diskStore } from '../support/board.js';
import { cleanUp } from '../support/files.js';
import { STEPPED_WIRES } from '../support/stepped-wires.js';

afterEach(cleanUp);

eventsSuite(diskStore, STEPPED_WIRES);
