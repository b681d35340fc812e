import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';

export const launchChromium = () =>
  chromium.launch({
    executablePath:
      process.env.CHROMIUM ?? execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim(),
    args: ['--disable-gpu', '--disable-quic'],
    env: { ...process.env, LC_ALL: 'C.UTF-8' },
  });
