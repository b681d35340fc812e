import { readdirSync, statSync } from 'node:fs';
import fs from 'node:fs/promises';
import path from 'node:path';
import { foldName } from '../file-names.js';
import { RecentMap } from './recent-map.js';
import { isInside, namesIn } from './file-system.js';
import { isWindows } from './held-files.js';

// NTFS, APFS, exFAT and SMB keep the spelling that a name was made with, and answer to any other
// letter case. Some also answer to a short "8.3" name, such as PHOTOS~1.

const SHORT_NAME = /^[^.]{0,7}~\w{1,6}(\.[^.]{0,3})?$/;
const LONG_LISTING = 1000;

/** Folders that were found to answer to no other spelling, so that Linux's own disks pay once. */
const exactFolders = new RecentMap<true>(10_000);
/** Spellings that took a long listing to find. */
const costlyNames = new RecentMap<string>(1000, 10_000);

const lookAt = (file: string) => fs.lstat(file, { bigint: true }).catch(() => undefined);

export const isShortName = (name: string) => SHORT_NAME.test(name);

/** Whether some disk could take the two for one name. */
export const mayBeOneName = (a: string, b: string) =>
  a === b || isShortName(a) || isShortName(b) || foldName(a) === foldName(b);

/** How a listing of `folder` spells `name`. A missing name is given back. */
export const listedName = async (folder: string, name: string) =>
  (await findListed(folder, name)) ?? name;

/** How listings spell each of the names that lead down from `root`. */
export async function listedNames(root: string, names: string[]): Promise<string[]> {
  const listed: string[] = [];
  for (const name of names) listed.push(await listedName(path.join(root, ...listed), name));
  return listed;
}

/** Whether `file` is `folder` or lies in it, however each is spelt. It follows no link. */
export async function contains(folder: string, file: string): Promise<boolean> {
  if (isInside(folder, file)) return true;
  const [ours, theirs] = [split(folder), split(file)];
  const pairs = ours.names.map((name, depth) => [name, theirs.names[depth] ?? ''] as const);
  if (foldName(ours.root) !== foldName(theirs.root)) return false;
  if (!pairs.every(([a, b]) => b && mayBeOneName(a, b))) return false;

  let parent = ours.root;
  for (const [a, b] of pairs) {
    const listed = a === b ? [] : [await findListed(parent, a), await findListed(parent, b)];
    // A name that cannot be traced to its entry may be the other one's alias.
    if (listed[0] && listed[1] && listed[0] !== listed[1]) return false;
    parent = path.join(parent, a);
  }
  return true;
}

/** The names of `file` that come after as many as `folder` has. */
export const namesBelow = (folder: string, file: string) =>
  split(file).names.slice(split(folder).names.length);

/** Whether two real paths lead to one folder. It blocks, and is meant for start-up. */
export function isSameFolder(a: string, b: string): boolean {
  if (a === b) return true;
  const [first, second] = [a, b].map((each) =>
    statSync(each, { bigint: true, throwIfNoEntry: false }),
  );
  if (!first || !second) return false;
  const facts = ['dev', 'ino', 'birthtimeNs'] as const;
  if (first.ino > 0 && facts.every((fact) => first[fact] === second[fact])) return true;

  // A FUSE mount numbers each spelling of a name anew.
  const [name, other] = [path.basename(a), path.basename(b)];
  if (!name || foldName(name) !== foldName(other)) return false;
  if (!isSameFolder(path.dirname(a), path.dirname(b))) return false;
  if (name === other) return true;
  const listed = readdirSync(path.dirname(a));
  return !listed.includes(name) || !listed.includes(other);
}

/** Whether `folder` is seen not to answer to another spelling of `name`. */
export async function isSpeltExactly(folder: string, name: string): Promise<boolean> {
  const other = otherSpelling(name);
  if (other === name || exactFolders.get(folder)) return true;
  if (await lookAt(path.join(folder, other))) return false;
  // A disk that folds case at all folds ASCII's, so only that proves something of other names.
  if (/[a-z]/i.test(name) && (await lookAt(path.join(folder, name))))
    exactFolders.set(folder, true);
  return true;
}

/** Gives `undefined` for a name that the folder answers to, but whose entry cannot be found. */
async function findListed(folder: string, name: string): Promise<string | undefined> {
  const file = path.join(folder, name);
  // On Linux, `realpath` keeps the caller's spelling. Elsewhere it gives the disk's.
  if (isWindows() || process.platform === 'darwin') {
    const real = path.basename(await fs.realpath(file).catch(() => name));
    if (real === name || !(await lookAt(file))?.isSymbolicLink()) return real;
  } else if (await isSpeltExactly(folder, name)) return name;
  return costlyNames.get(file) ?? searchListing(folder, name).catch(() => undefined);
}

async function searchListing(folder: string, name: string): Promise<string | undefined> {
  const stats = await lookAt(path.join(folder, name));
  if (!stats) return name;
  const [folded, isShort] = [foldName(name), isShortName(name)];
  let found: string | undefined;
  let count = 0;
  for await (const entry of namesIn(folder)) {
    count++;
    if (foldName(entry) === folded) found = entry;
    else if (isShort && !found && (await lookAt(path.join(folder, entry)))?.ino === stats.ino)
      found = entry;
    if (entry === name) break;
  }
  if (found && count > LONG_LISTING) costlyNames.set(path.join(folder, name), found);
  return found;
}

/** The name with one letter in the other case, or else in Unicode's other form. */
function otherSpelling(name: string): string {
  const letter = (/[a-z]/i.exec(name) ?? /(?!ß)[\p{Lu}\p{Ll}]/u.exec(name))?.[0];
  if (!letter) return name.normalize(name === name.normalize('NFC') ? 'NFD' : 'NFC');
  const upper = letter.toUpperCase();
  return name.replace(letter, letter === upper ? letter.toLowerCase() : upper);
}

function split(file: string): { root: string; names: string[] } {
  const { root } = path.parse(file);
  return { root, names: file.slice(root.length).split(path.sep).filter(Boolean) };
}
