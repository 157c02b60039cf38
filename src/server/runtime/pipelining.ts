import { type IncomingMessage, type RequestListener, type Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";

// A client may send requests without waiting for the answers (RFC 9112 section 9.3.2). Node.js would start on all of
// them at once, and holds back only a client whose answers have piled up, which is too late for those that take time.

/** Unanswered on one connection. APT, one of the few clients that pipeline, sends ten. */
export const maximumPipelined = 16;

const unanswered = new WeakMap<Socket, number>();

function count(socket: Socket, change: number): number {
  const total = (unanswered.get(socket) ?? 0) + change;
  unanswered.set(socket, total);
  return total;
}

interface ParsedSocket extends Socket {
  readonly server?: Server;
  readonly parser?: { onIncoming: () => number } | null;
}

const cutOffEvent = "tooManyPipelined";

/** What tells the HTTP parser to stop. */
const parserError = -1;

function cutOff(socket: ParsedSocket): void {
  socket.server?.emit(cutOffEvent, socket);
  // Node.js has no public way to stop it, and it would go on through the two thousand requests that one read can hold.
  if (socket.parser) socket.parser.onIncoming = () => parserError;
  socket.destroy();
}

/** The count is kept here since Node.js answers some requests itself, such as one without a Host, and no listener sees those. */
export class CountedResponse<Request extends IncomingMessage = IncomingMessage> extends ServerResponse<Request> {
  constructor(...terms: [request: Request]) {
    super(...terms);
    const [{ socket }] = terms;
    this.on("finish", () => count(socket, -1));
    if (count(socket, 1) > maximumPipelined && !socket.destroyed) cutOff(socket);
  }
}

export function onCutOff(server: Server, listener: (socket: Socket) => void): void {
  server.on(cutOffEvent, listener);
}

/** Starts on a request only once the answer before it has left, so that a connection holds one answer at a time. */
export function inTurn(handle: RequestListener): RequestListener {
  return (request, response) => {
    function start(): void {
      if (!request.socket.destroyed) handle(request, response);
    }
    // Node.js gives a response the socket when its turn has come. Other connections get theirs in between.
    if (response.socket === null) response.once("socket", () => setImmediate(start));
    else start();
  };
}
