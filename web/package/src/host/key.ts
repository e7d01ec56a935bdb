// The key that locks a home. It is a WebCrypto key that cannot be exported, and the engine gets a value derived from it.

const STORE = "home-keys";

/** The 32 bytes that the engine locks the home with, unless there is no key and none is to be made. */
export async function homeKey(home: string, create: boolean): Promise<Uint8Array | undefined> {
  let key: CryptoKey | undefined = await inStore((store) => store.get(home));
  if (key === undefined && create) {
    key = await crypto.subtle.generateKey({ name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
    await inStore((store) => store.put(key, home));
  }
  const label = new TextEncoder().encode("ampoule 1 home key");
  return key && new Uint8Array(await crypto.subtle.sign("HMAC", key, label));
}

export async function deleteHomeKey(home: string): Promise<void> {
  await inStore((store) => store.delete(home));
}

/** Makes one request, and waits until it is on the disk. */
async function inStore<T>(ask: (store: IDBObjectStore) => IDBRequest<T>): Promise<T> {
  const database = await new Promise<IDBDatabase>((resolve, reject) => {
    const opening = indexedDB.open("ampoule", 1);
    opening.onupgradeneeded = () => opening.result.createObjectStore(STORE);
    opening.onsuccess = () => resolve(opening.result);
    opening.onerror = () => reject(opening.error);
  });
  try {
    return await new Promise<T>((resolve, reject) => {
      const transaction = database.transaction(STORE, "readwrite", { durability: "strict" });
      const request = ask(transaction.objectStore(STORE));
      transaction.oncomplete = () => resolve(request.result);
      transaction.onabort = () => reject(transaction.error);
    });
  } finally {
    database.close();
  }
}
