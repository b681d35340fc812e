import { MemoryState } from '../support/memory-state.js';
import { startApp } from '../support/app.js';
import { cleanUp, latch, scratch } from '../support/files.js';
import { Exts } from '../support/x5.js';

afterEach(cleanUp);

it('tells a save whose bytes a successor has used of the takeover, not of a storage failure', async () => {
  const [uploadDir, state, isSaving, wake] = [scratch(), new MemoryState(), latch(), latch()];
  // A node that stops between the check of its lease and the save, and so do its heartbeats.
  let frozen;
  const frozenState = {
    read: (kind, id) => state.read(kind, id),
    swap: async (kind, id, expected, next) => (await frozen, state.swap(kind, id, expected, next)),
    sweep: async () => {},
  };
  const naming = async () => ((frozen = wake), isSaving.open(), await wake, 'a');
  const first = await startApp({ uploadDir, state: frozenState, naming });
  const second = await startApp({ uploadDir, state });

  const exts = new Exts(first.url, 'a', Buffer.from('data'));
  await exts.prepare();
  const late = exts.fork().block(4);
  await isSaving;
  expect((await exts.fork({ url: second.url }).block(4)).text).toBe('a');
  wake.open();
  expect([(await late).status, second.saved(), first.errors]).toEqual([409, ['a'], []]);
});
