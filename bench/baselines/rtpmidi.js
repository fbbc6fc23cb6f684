// Times notes between two sessions of npm's rtpmidi, for bench_network. For each count on its
// input, it sends so many notes and prints the nanoseconds that each took.
const { once } = require('events');
const readline = require('readline');
const { setTimeout: sleep } = require('timers/promises');
const rtpmidi = require('rtpmidi');

async function startSession(port) {
  const session = new rtpmidi.Session(port, 'bench', 'bench', port, false);
  // This is its quickest setting: a message is sent at once, not at the end of the event loop.
  session.bundle = false;
  session.start();
  await once(session, 'ready');
  return session;
}

async function main() {
  rtpmidi.logger.silent = true;
  const [sender, receiver] = [await startSession(5010), await startSession(5012)];
  sender.connect({ address: '127.0.0.1', port: receiver.port });
  const [{ stream }] = await once(sender, 'streamAdded');
  while (stream.latency === null) await once(stream, 'control-message');
  // The two ends would answer each other's last clock packet with a new exchange, without end.
  for (const end of [stream, receiver.streams[0]]) end.handleSynchronization = () => {};
  console.log('ready');

  for await (const count of readline.createInterface({ input: process.stdin })) {
    const times = [];
    while (times.length < Number(count)) {
      await sleep(1);
      const arrival = new Promise((resolve) => {
        receiver.once('message', () => resolve(process.hrtime.bigint()));
      });
      const start = process.hrtime.bigint();
      sender.sendMessage(sender.startTime, [0x90, 60, 100]);
      times.push((await arrival) - start);
    }
    console.log(times.join(' '));
  }
  process.exit();
}

main();
