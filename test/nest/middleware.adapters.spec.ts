import { middlewareSuite, startBehind } from '../contracts/middleware.js';

describe('with the usual middleware before the routes', () => middlewareSuite(startBehind));
