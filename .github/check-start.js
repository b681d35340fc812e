// Runs `npm start`, uploads a file to the sample and downloads it again.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const PORT = process.env.PORT ?? '3000';
const UPLOAD_DIR = fs.mkdtempSync(path.join(os.tmpdir(), 'dext-start-'));
const origin = `http://127.0.0.1:${PORT}`;
const isWindows = process.platform === 'win32';

// On Windows npm is a batch file, which only a shell can start.
const sample = spawn('npm start', {
  shell: true,
  detached: !isWindows,
  stdio: ['ignore', 'inherit', 'inherit'],
  env: { ...process.env, PORT, UPLOAD_DIR },
});

try {
  const deadline = Date.now() + 300_000;
  while (!(await fetch(origin).catch(() => undefined))) {
    assert(sample.exitCode === null && Date.now() < deadline, 'The sample did not start.');
    await sleep(500);
  }
  const body = new FormData();
  body.append('file', new Blob(['whole']), '보고서.txt');
  const key = await (await fetch(`${origin}/upload`, { method: 'POST', body })).text();
  assert.equal(key, '보고서.txt');
  const download = await fetch(`${origin}/download?${new URLSearchParams({ key })}`);
  assert.equal(await download.text(), 'whole');
  console.log('The sample took a file, and sent it back.');
} finally {
  // The server is a grandchild, so the whole tree must end.
  if (sample.exitCode === null) {
    if (isWindows) execFileSync('taskkill', ['/pid', `${sample.pid}`, '/t', '/f']);
    else process.kill(-sample.pid);
  }
}
