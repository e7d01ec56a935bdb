// Keeps the app's files, so that it opens offline, and shows pushes.

/** The build puts this list in front. The names of assets have their hashes. */
declare const FILES: string[];

/** What is used of a service worker's globals, which TypeScript cannot declare beside a page's. */
interface Scope {
  registration: ServiceWorkerRegistration;
  clients: {
    claim(): Promise<void>;
    matchAll(): Promise<{ focus(): Promise<unknown>; postMessage(message: unknown): void }[]>;
    openWindow(url: string): Promise<unknown>;
  };
  addEventListener(type: string, listener: (event: ScopeEvent) => void): void;
}

interface ScopeEvent {
  request: Request;
  notification: Notification;
  respondWith(response: Promise<Response>): void;
  waitUntil(work: Promise<unknown>): void;
}

const scope = self as unknown as Scope;
const PREFIX = "ampoule-messenger ";
const CACHE = PREFIX + FILES.join(" ");

scope.addEventListener("install", (event) => {
  const requests = FILES.map((file) => new Request(file, { cache: "no-cache" }));
  event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll(requests)));
});

// A new version takes over only once all tabs of the old one are closed, so two never share a home.
scope.addEventListener("activate", (event) =>
  event.waitUntil(dropOldCaches().then(() => scope.clients.claim())),
);

scope.addEventListener("fetch", (event) => {
  const options = { cacheName: CACHE, ignoreSearch: true, ignoreVary: true };
  event.respondWith(
    caches.match(event.request, options).then((kept) => kept ?? fetch(event.request)),
  );
});

// A push holds nothing, and a service worker cannot open the home. So it cannot say who wrote, or what.
scope.addEventListener("push", (event) => {
  const options = { body: "You have a new message.", icon: "icon.svg", tag: "push" };
  event.waitUntil(scope.registration.showNotification("Ampoule", options));
});

scope.addEventListener("notificationclick", (event) => {
  event.notification.close();
  event.waitUntil(show(event.notification.data));
});

async function dropOldCaches(): Promise<void> {
  for (const name of await caches.keys()) {
    if (name.startsWith(PREFIX) && name !== CACHE) {
      await caches.delete(name);
    }
  }
}

async function show(place: unknown): Promise<void> {
  const [tab] = await scope.clients.matchAll();
  tab?.postMessage(place);
  await (tab ? tab.focus() : scope.clients.openWindow("./"));
}

export {};
