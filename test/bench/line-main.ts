import net from 'node:net';

// A proxy on loopback that behaves as one network line, which all its connections share.
const { target, bytesPerMs, roundTripMs } = JSON.parse(process.argv[2]);

// What a router's queue holds. A sender waits while the line is this far behind.
const QUEUE_MS = 20;

/** One direction of the line. Gives the function that carries a connection's bytes over it. */
function direction() {
  let freeAt = 0;
  return function carry(from, to, notBefore = 0) {
    const inFlight = [];
    function deliver() {
      while (inFlight[0]?.arrivesAt <= performance.now()) {
        const { chunk } = inFlight.shift();
        if (chunk) to.write(chunk);
        else to.end();
      }
      if (inFlight.length > 0) setTimeout(deliver, inFlight[0].arrivesAt - performance.now());
    }
    function send(chunk?) {
      const now = performance.now();
      freeAt = Math.max(freeAt, now) + (chunk?.length ?? 0) / bytesPerMs;
      const arrivesAt = Math.max(freeAt, notBefore) + roundTripMs / 2;
      if (inFlight.push({ chunk, arrivesAt }) === 1) deliver();
      if (freeAt - now <= QUEUE_MS) return;
      from.pause();
      setTimeout(() => from.resume(), freeAt - now - QUEUE_MS);
    }
    from.on('data', send).on('end', send);
    from.on('error', () => to.destroy());
  };
}

const [up, down] = [direction(), direction()];
const settings = { allowHalfOpen: true, noDelay: true };
const server = net.createServer(settings, (client) => {
  const upstream = net.connect({ port: target, host: '127.0.0.1', ...settings });
  // TCP's handshake takes a round trip.
  up(client, upstream, performance.now() + roundTripMs);
  down(upstream, client);
});
server.listen(0, '127.0.0.1', () => process.send((server.address() as any).port));
process.on('disconnect', () => process.exit());
