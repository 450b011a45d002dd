/** News that a part gives to whoever listens. It is how a lower part reaches a higher one without knowing it. */
export class Announcement<Details extends unknown[] = []> {
  private listeners: ((...details: Details) => void)[] = [];

  /** Returns what ends that. */
  listen(listener: (...details: Details) => void): () => void {
    this.listeners.push(listener);
    return () => void (this.listeners = this.listeners.filter((it) => it !== listener));
  }

  make(...details: Details): void {
    for (const listener of this.listeners) listener(...details);
  }
}
