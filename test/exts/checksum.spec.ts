import fc from 'fast-check';
import { BlockChecksum } from '../../lib/exts/checksum.js';
import { bytesOf } from '../support/files.js';
import { checksumOf } from '../support/x5.js';
import { holds } from '../support/properties.js';

describe('the block checksum', () => {
  const sum = (...chunks) => {
    const checksum = new BlockChecksum();
    for (const chunk of chunks) checksum.update(chunk);
    return checksum.digest();
  };

  it("matches the protocol's example", () => {
    expect(sum(Buffer.from(Array.from({ length: 1000 }, (_, i) => i % 251)))).toBe(
      'PERMVFxkbHR8hIyUnKSstLzEzNTc5Oz0/AQMFBwkLDQ8RExUXGRsdHyEjJScpKy0vMTM1Nzk7PT8BAwUHCQsNDxETFRcZGx0fISMlJykrLS8xMzU3OTs9PwEDBQcJCw0PERMVFxkbHSFjJOaoaivtr3J0Nfe5fH4/wYNGSAnLjU=',
    );
  });

  it.each([bytesOf(200_000), Buffer.alloc(200_000, 255)].map((bytes) => [bytes.at(0), bytes]))(
    'is the same however the bytes are cut (first byte %i)',
    (_, bytes: any) => {
      const expected = checksumOf(bytes);
      holds(fc.array(fc.nat(bytes.length), { maxLength: 6 }), (cuts) => {
        const edges = [0, ...cuts.sort((a, b) => a - b)];
        return (
          sum(...edges.map((start, index) => bytes.subarray(start, edges[index + 1]))) === expected
        );
      });
    },
  );
});
