// An upstream for bodies too large to keep. PUT replies with its body's digest; GET /N sends a file N times over.
// Arguments: `http1` or `http2` (in clear text), and the file. Prints its port.

import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import { Readable, pipeline } from "node:stream";

const [protocol, file] = process.argv.slice(2);
const block = readFileSync(file);

function* repeated(times) {
  while (times--) yield block;
}

async function answer(request, reply) {
  if (request.method === "GET") {
    pipeline(Readable.from(repeated(Number(request.url.slice(1)))), reply, () => {});
    return;
  }
  const digest = createHash("sha256");
  // At first nothing is read, so the proxy must make the caller wait.
  await new Promise((resume) => setTimeout(resume, 1000));
  for await (const chunk of request) digest.update(chunk);
  reply.end(digest.digest("hex"));
}

const server = protocol === "http2" ? http2.createServer(answer) : http.createServer({ requestTimeout: 0 }, answer);
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
