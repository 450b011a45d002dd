// The daemon's end of the control socket.
// - Nothing that a client sends, or fails to read, can end the daemon or make it hold more than a bounded amount.
// - Work goes on when its client has gone.
// - The socket's name is removed only while it is ours: the kernel gives a freed device number to the next mount.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { rmSync, statSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import type { Progress } from '../../journal/api/pool-admin.js';
import { DozeError, messageOf } from '../../layout/base/errors.js';
import { socketPath } from './folder.js';
import { decodeRequest, encodeMessage, maxRequestBytes, type Reply, type Request, type Results } from './messages.js';

/** For the requests that move a stream. */
export interface Channel {
  /** What the client sends after its request. */
  input(): AsyncIterator<Buffer>;
  /** Rejects once the client has gone. */
  write(bytes: Buffer): Promise<void>;
}

export type Handler = (request: Request, progress: Progress, channel: Channel) => Promise<Results[keyof Results]>;

const maxClients = 64;
const requestLimitMs = 10_000;
const progressEveryMs = 100;

/** Everything up to the first newline, or as much as proves too long. Undefined if the client leaves first. */
function firstLine(socket: Socket): Promise<Buffer | undefined> {
  return new Promise((resolve) => {
    const chunks: Buffer[] = [];
    let length = 0;
    const take = (chunk: Buffer): void => {
      const end = chunk.indexOf('\n');
      chunks.push(end < 0 ? chunk : chunk.subarray(0, end));
      length += chunk.length;
      if (end < 0 && length <= maxRequestBytes) return;
      socket.off('data', take).setTimeout(0).pause();
      if (end >= 0) socket.unshift(chunk.subarray(end + 1));
      resolve(Buffer.concat(chunks));
    };
    socket.on('data', take).on('close', () => resolve(undefined));
    socket.setTimeout(requestLimitMs, () => socket.destroy());
  });
}

function progressTo(socket: Socket): Progress {
  let lastStep = '';
  let lastMs = 0;
  return (step, doneBytes, totalBytes, pace) => {
    const now = performance.now();
    const due = step !== lastStep || doneBytes >= totalBytes || now - lastMs >= progressEveryMs;
    if (!due || !socket.writable || socket.writableNeedDrain) return;
    [lastStep, lastMs] = [step, now];
    socket.write(
      encodeMessage({ progress: pace ? [step, doneBytes, totalBytes, pace] : [step, doneBytes, totalBytes] }),
    );
  };
}

function channelOf(socket: Socket): Channel {
  return {
    input: () => socket.iterator({ destroyOnReturn: false }),
    write: (bytes) =>
      new Promise((resolve, reject) => {
        socket.write(encodeMessage({ bytes: bytes.length }));
        socket.write(bytes, (error) => (error ? reject(new DozeError('EPIPE', 'the client has gone')) : resolve()));
      }),
  };
}

async function listenAt(path: string, server = createServer()): Promise<Server> {
  await once(server.listen(path), 'listening');
  return server;
}

export class ControlServer {
  private readonly server = createServer();
  private bound: { path: string; inode: number } | undefined;
  private readonly answering = new Set<Promise<void>>();

  private constructor(private readonly folder: string) {}

  /** Tries a name that no client looks for, so that it can fail before anything is mounted. */
  static async bind(folder: string): Promise<ControlServer> {
    (await listenAt(socketPath(folder, randomUUID()))).close();
    return new ControlServer(folder);
  }

  /** The socket keeps the name that it is bound to, since systemd-tmpfiles deletes any other as stale. */
  async publish(device: string, handle: Handler): Promise<void> {
    this.server.maxConnections = maxClients;
    this.server.on('connection', (socket) => {
      socket.on('error', () => socket.destroy());
      void firstLine(socket).then((line) => {
        if (!line) return;
        const answered = this.answer(socket, line, handle).finally(() => this.answering.delete(answered));
        this.answering.add(answered);
      });
    });
    const path = socketPath(this.folder, device);
    rmSync(path, { force: true });
    await listenAt(path, this.server);
    this.bound = { path, inode: statSync(path).ino };
    // A failed accept, for want of descriptors, concerns only that client.
    this.server.on('error', () => {});
  }

  /** Takes no more clients, and settles when those it has have been answered. */
  async close(): Promise<void> {
    const { bound } = this;
    // Closing removes the name, whoever has it now.
    if (bound && statSync(bound.path, { throwIfNoEntry: false })?.ino === bound.inode) this.server.close();
    else this.server.unref();
    await Promise.all(this.answering);
  }

  private async answer(socket: Socket, line: Buffer, handle: Handler): Promise<void> {
    let reply: Reply;
    try {
      const request = decodeRequest(line);
      // A stream ends when its client stops writing. Other clients have gone then.
      socket.allowHalfOpen = request.command === 'receive';
      if (!socket.allowHalfOpen) socket.resume();
      reply = { result: await handle(request, progressTo(socket), channelOf(socket)) };
    } catch (error) {
      reply = { error: messageOf(error) };
    }
    socket.setTimeout(requestLimitMs);
    await new Promise((written) => socket.write(encodeMessage(reply), written));
    // A client that is still writing would meet that error before the reply.
    if (socket.allowHalfOpen) socket.end();
    else socket.destroy();
  }
}
