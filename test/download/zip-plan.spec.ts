import { planZip } from '../../lib/download/zip/zip-plan.js';

it.each(['LONGFO~1', 'long folder NAME'])(
  'keeps the names below a folder asked for as %s, which the disk spells otherwise',
  async (key) => {
    const tree: any = {
      stat: async () => ({ key, isFolder: true }),
      walk: () => [{ key: 'Long folder name/sub/a.txt', isFolder: false }],
    };
    const plan = await planZip(() => tree, [{ key, name: 'top' }], 10);
    expect(plan.map(({ name }) => name)).toEqual(['top/sub/a.txt']);
  },
);
