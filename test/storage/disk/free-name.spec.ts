import { randomId } from '../../../lib/common/ids.js';
import { claimFreeName } from '../../../lib/storage/free-name.js';

function spaceWhere(isTaken) {
  const space = {
    id: randomId(),
    calls: 0,
    isTaken: async (name) => (space.calls++, isTaken(Number(/\d+/.exec(name) ?? 0))),
    claim: async (name) => !(await space.isTaken(name)),
  };
  return space;
}

it('gives up on a storage that calls every name taken', async () => {
  await expect(
    claimFreeName(
      spaceWhere(() => true),
      'a',
    ),
  ).rejects.toMatchObject({
    code: 'STORAGE_FAILED',
    message: expect.stringContaining('every name'),
  });
});

it('passes a long run of taken names after a gap in few steps', async () => {
  const space = spaceWhere((number) => number !== 1 && number <= 1_000_000);
  const names = await Promise.all([claimFreeName(space, 'a'), claimFreeName(space, 'a')]);
  expect(names).toEqual(['a (1)', 'a (1000001)']);
  expect(space.calls).toBeLessThan(200);
});
