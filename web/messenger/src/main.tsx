import { createRoot } from "react-dom/client";
import { App } from "./App";
import "./styles/base.css";
import "./styles/layout.css";
import "./styles/chat.css";

if (import.meta.env.PROD) {
  // Without it the app still works, but not offline.
  navigator.serviceWorker?.register("service-worker.js").catch(() => undefined);
}
createRoot(document.getElementById("root") as HTMLElement).render(<App />);
