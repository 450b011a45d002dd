/** Something that happens again and again, and can be waited for. Waiters check their condition afresh. */
export class Signal {
  private waiting: { promise: Promise<void>; resolve: () => void; reject: (error: unknown) => void } | undefined;

  get awaited(): boolean {
    return this.waiting !== undefined;
  }

  next(): Promise<void> {
    if (!this.waiting) {
      let resolve!: () => void;
      let reject!: (error: unknown) => void;
      const promise = new Promise<void>((onFire, onFail) => ([resolve, reject] = [onFire, onFail]));
      promise.catch(() => {});
      this.waiting = { promise, resolve, reject };
    }
    return this.waiting.promise;
  }

  fire(): void {
    this.waiting?.resolve();
    this.waiting = undefined;
  }

  fail(error: unknown): void {
    this.waiting?.reject(error);
    this.waiting = undefined;
  }
}
