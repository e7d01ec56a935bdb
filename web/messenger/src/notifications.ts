// Web Push while the app is closed, and notifications while its tab is hidden.

import type { Node } from "ampoule";
import { isolated, summary } from "./words";

export function canNotify(): boolean {
  return "PushManager" in window && "serviceWorker" in navigator;
}

export async function subscribe(node: Node): Promise<void> {
  if ((await Notification.requestPermission()) !== "granted") {
    throw new Error("the browser blocks notifications for this site; allow them in its settings");
  }
  const { pushManager } = await navigator.serviceWorker.ready;
  const subscription = await pushManager.subscribe({
    userVisibleOnly: true,
    applicationServerKey: await node.pushKey(),
  });
  await node.setPushSubscription(subscription.toJSON());
}

export async function unsubscribe(node: Node): Promise<void> {
  await node.setPushSubscription(null);
  const registration = await navigator.serviceWorker.getRegistration();
  await (await registration?.pushManager.getSubscription())?.unsubscribe();
}

/** Shows what is new, if the user has turned notifications on. Each is given to one tab only. */
export async function notify(node: Node): Promise<void> {
  if (
    !canNotify() ||
    Notification.permission !== "granted" ||
    (await node.pushEndpoint()) === null
  ) {
    return;
  }
  const registration = await navigator.serviceWorker.ready;
  for (const {
    group,
    channel,
    title,
    isDirect,
    message,
    invitedBy,
  } of await node.notifications()) {
    const sender = isDirect ? "" : `${isolated(message?.sender ?? "")}: `;
    const body = message ? sender + summary(message) : `${isolated(invitedBy ?? "")} invited you.`;
    await registration.showNotification(title, {
      body,
      icon: "icon.svg",
      tag: group,
      data: { group, channel },
    });
  }
}
