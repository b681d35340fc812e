import fs, { type Stats } from 'node:fs';
import { callInBurst as call } from './bursts.js';
import { retryWhileLocked } from './held-files.js';

// Calls on bare descriptors, which cost a small file much less than a FileHandle does.

export const openFolder = (folder: string) => call<number>((done) => fs.open(folder, 'r', done));

export const open = (file: string, flags: string, mode = 0o666) =>
  retryWhileLocked(() => call<number>((done) => fs.open(file, flags, mode, done)));

export const writev = (descriptor: number, chunks: Buffer[], position: number) =>
  call<number>((done) => fs.writev(descriptor, chunks, position, done));

export const writeAll = (descriptor: number, text: string) =>
  call((done) => fs.writeFile(descriptor, text, done));

export const statPath = (file: string) => call<Stats>((done) => fs.stat(file, done));

export const stat = (descriptor: number) => call<Stats>((done) => fs.fstat(descriptor, done));

export const sync = (descriptor: number) => call((done) => fs.fsync(descriptor, done));

export const datasync = (descriptor: number) => call((done) => fs.fdatasync(descriptor, done));

export const truncate = (descriptor: number, length: number) =>
  call((done) => fs.ftruncate(descriptor, length, done));

export const close = (descriptor: number) => call((done) => fs.close(descriptor, done));
