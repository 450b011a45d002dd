// Streams in memory. Node's own would wait for real time, which a simulated pool does not have.

export async function collect(frames: AsyncIterable<Buffer>): Promise<Buffer> {
  const all = [];
  for await (const frame of frames) all.push(frame);
  return Buffer.concat(all);
}

export async function* inputOf(stream: Buffer, chunkBytes = 100_000): AsyncGenerator<Buffer> {
  for (let at = 0; at < stream.length; at += chunkBytes) yield stream.subarray(at, at + chunkBytes);
}
