/** News that a part gives to whoever listens. It is how a lower part reaches a higher one without knowing it. */
export class Announcement<Details extends unknown[] = []> {
  private readonly listeners: ((...details: Details) => void)[] = [];

  listen(listener: (...details: Details) => void): void {
    this.listeners.push(listener);
  }

  make(...details: Details): void {
    for (const listener of this.listeners) listener(...details);
  }
}
