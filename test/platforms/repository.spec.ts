import { execFileSync } from 'node:child_process';
import fs from 'node:fs';

// A clone is how the package is installed, so it must work on Windows and macOS too.

const LONGEST_PATH = 140;
const REFUSED_BY_WINDOWS =
  /[\p{Cc}<>:"|?*\\]|[. ](\/|$)|(^|\/)(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[\d¹²³]) *(\.|\/|$)/iu;

const readJson = (file) => JSON.parse(fs.readFileSync(file, 'utf8'));

(fs.existsSync('.git') ? describe : describe.skip)('a tracked path', () => {
  let entries, paths;
  beforeAll(() => {
    entries = String(execFileSync('git', ['ls-files', '--stage', '-z']))
      .split('\0')
      .slice(0, -1);
    paths = entries.map((entry) => entry.slice(entry.indexOf('\t') + 1));
    expect(paths).toContain('package.json');
  });

  it('is one that Git for Windows checks out', () => {
    const refused = ['a/head.1.', 'a./b', 'a /b', 'a:b', 'x/NUL.txt', 'aux/b'];
    expect([...paths, ...refused].filter((path) => REFUSED_BY_WINDOWS.test(path))).toEqual(refused);
  });

  it(`has at most ${LONGEST_PATH} characters, which leaves 120 for the clone's folder`, () => {
    expect(paths.filter((path) => path.length > LONGEST_PATH)).toEqual([]);
  });

  it('differs from every other by more than letter case, and so does each folder', () => {
    const withFolders = (path) =>
      path.split('/').map((_, index, names) => names.slice(0, index + 1).join('/'));
    const folded = [...new Set<string>(paths.flatMap(withFolders))].map((path) =>
      path.normalize().toLowerCase(),
    );
    expect(folded.filter((path, index) => folded.indexOf(path) !== index)).toEqual([]);
  });

  it('is no symbolic link', () => {
    expect(entries.filter((entry) => entry.startsWith('120000'))).toEqual([]);
  });
});

it.each(['prepare', 'build', 'build:sample', 'start', 'jest', 'test'])(
  'the script %s has only what both cmd.exe and sh understand',
  (name) => {
    for (const command of readJson('package.json').scripts[name].split(' && '))
      expect(command).toMatch(/^(npm|node|tsc) [\w ./=:-]+$/);
  },
);

it("locks each native package's builds for Windows and macOS beside that for Linux", () => {
  const { packages } = readJson('package-lock.json');
  const locked = Object.keys(packages);
  const builds = Object.values<any>(packages)
    .flatMap(({ optionalDependencies = {} }) => Object.keys(optionalDependencies))
    .filter((name) => /(win32|darwin)-(x64|arm64)/.test(name));
  expect(builds).toContain('@img/sharp-win32-x64');
  expect(builds.filter((name) => !locked.some((path) => path.endsWith(`/${name}`)))).toEqual([]);
  expect(locked.filter((path) => packages[path].os && !packages[path].optional)).toEqual([]);
});
