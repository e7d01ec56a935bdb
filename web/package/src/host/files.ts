// A home's files in the origin's private file system.

/** TypeScript declares this only for workers, and the package is compiled as one with the pages' code. */
interface SyncHandle {
  getSize(): number;
  read(into: Uint8Array, options: { at: number }): number;
  write(bytes: Uint8Array, options: { at: number }): number;
  truncate(length: number): void;
  flush(): void;
  close(): void;
}

/** The engine names them by their index. */
const NAMES = ["database", "keys-0", "keys-1", "attachments", "scratch"];

/** A worker that has gone may hold its files for a moment longer than its lock. */
const PATIENCE = 10_000;
const PAUSE = 50;
const UUID_LEN = 36;

export class Files {
  readonly #prefix: string;
  readonly #handles: SyncHandle[] = [];

  constructor(home: string) {
    this.#prefix = `ampoule-${home}-`;
  }

  async openFiles(): Promise<void> {
    const root = await navigator.storage.getDirectory();
    // If a site's data is cleared while a file is open, Chromium goes on holding that path. So no name is used twice.
    const name = (await this.#folderIn(root)) ?? this.#prefix + crypto.randomUUID();
    const folder = await root.getDirectoryHandle(name, { create: true });
    for (const name of NAMES.slice(this.#handles.length)) {
      const file = await folder.getFileHandle(name, { create: true });
      const opener = file as unknown as { createSyncAccessHandle(): Promise<SyncHandle> };
      this.#handles.push(await onceReleased(() => opener.createSyncAccessHandle()));
    }
  }

  async remove(): Promise<void> {
    for (const handle of this.#handles.splice(0)) {
      handle.close();
    }
    const root = await navigator.storage.getDirectory();
    const name = await this.#folderIn(root);
    if (name !== undefined) {
      await onceReleased(() => root.removeEntry(name, { recursive: true }));
    }
  }

  size(file: number): number {
    return this.#handle(file).getSize();
  }

  read(file: number, at: number, into: Uint8Array): number {
    return this.#handle(file).read(into, { at });
  }

  write(file: number, at: number, bytes: Uint8Array): number {
    return this.#handle(file).write(bytes, { at });
  }

  truncate(file: number, length: number): void {
    this.#handle(file).truncate(length);
  }

  flush(file: number): void {
    this.#handle(file).flush();
  }

  async #folderIn(root: FileSystemDirectoryHandle): Promise<string | undefined> {
    for await (const name of root.keys()) {
      if (name.slice(0, -UUID_LEN) === this.#prefix) {
        return name;
      }
    }
    return undefined;
  }

  #handle(file: number): SyncHandle {
    const handle = this.#handles[file];
    if (handle === undefined) {
      throw new Error("the home's files are closed");
    }
    return handle;
  }
}

async function onceReleased<T>(attempt: () => Promise<T>): Promise<T> {
  for (let waited = 0; ; waited += PAUSE) {
    try {
      return await attempt();
    } catch (error) {
      const isHeld = error instanceof DOMException && error.name === "NoModificationAllowedError";
      if (!isHeld || waited >= PATIENCE) {
        throw error;
      }
      await new Promise((resolve) => setTimeout(resolve, PAUSE));
    }
  }
}
