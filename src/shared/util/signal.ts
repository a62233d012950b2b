/** One typed event. */
export class Signal<T = void> {
  // Replaced, never changed, so that a listener may unsubscribe during an emit.
  #listeners: readonly ((value: T) => void)[] = [];

  get hasListeners(): boolean {
    return this.#listeners.length > 0;
  }

  /** Returns the function that unsubscribes. */
  on(listener: (value: T) => void): () => void {
    this.#listeners = [...this.#listeners, listener];
    return () => {
      this.#listeners = this.#listeners.filter((other) => other !== listener);
    };
  }

  emit(value: T): void {
    for (const listener of this.#listeners) listener(value);
  }
}

/** A value that can change while running, such as the options after a reload. */
export interface Live<T> {
  readonly current: T;
  readonly changed: Signal;
}

export class Variable<T> implements Live<T> {
  readonly changed = new Signal();
  #current: T;

  constructor(initial: T) {
    this.#current = initial;
  }

  get current(): T {
    return this.#current;
  }

  set(value: T): void {
    this.#current = value;
    this.changed.emit();
  }
}
