// An aedes broker on loopback: node aedes.mjs FOLDER PORT, where FOLDER holds node_modules.
// The lines "start" and "stop" on standard input open and close its port, and are echoed once done.

import { once } from "node:events";
import { createRequire } from "node:module";
import { createServer } from "node:net";
import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";

const [folder, port] = process.argv.slice(2);
const { Aedes } = await import(pathToFileURL(createRequire(`${folder}/`).resolve("aedes")));
const broker = await Aedes.createBroker();
const sockets = new Set();
const server = createServer({ noDelay: true }, (socket) => {
  sockets.add(socket.on("close", () => sockets.delete(socket)));
  broker.handle(socket);
});

for await (const line of createInterface({ input: process.stdin })) {
  if (line === "start") {
    await once(server.listen(Number(port), "127.0.0.1"), "listening");
  } else {
    const closed = once(server.close(), "close");
    for (const socket of sockets) socket.destroy();
    await closed;
  }
  console.log(line);
}
process.exit();
