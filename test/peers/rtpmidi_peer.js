// A session of npm's rtpmidi, which binds every interface: rtpmidi_peer.js UDP_PORT [PORT_TO_CALL]
//
// It prints "ready" when it listens, "joined NAME" when it can send to a peer, "left" when that
// peer has gone, and each message that it receives, in hex. It sends the messages on each line of
// its input in one packet. The line "end" ends the session.
const readline = require('readline');
const rtpmidi = require('rtpmidi');

const [port, portToCall] = process.argv.slice(2).map(Number);
rtpmidi.logger.silent = true;
const session = new rtpmidi.Session(port, 'Node', 'Node', 0x4e6f6465, false);

session.on('ready', () => {
  console.log('ready');
  if (portToCall) session.connect({ address: '127.0.0.1', port: portToCall });
});
session.on('streamAdded', ({ stream }) => {
  // The library discards what it is given before it has finished a clock exchange of its own.
  stream.on('control-message', function announce() {
    if (stream.latency === null) return;
    stream.off('control-message', announce);
    console.log(`joined ${stream.name.replace(/\0/g, '')}`);
  });
});
session.on('streamRemoved', () => console.log('left'));
session.on('message', (_delay, message) => console.log(message.toString('hex')));
session.start();

const input = readline.createInterface({ input: process.stdin });
input.on('close', () => process.exit());
input.on('line', (line) => {
  if (line === 'end') return session.end();
  for (const hex of line.split(' ')) {
    session.sendMessage(session.startTime + session.now(), [...Buffer.from(hex, 'hex')]);
  }
});
