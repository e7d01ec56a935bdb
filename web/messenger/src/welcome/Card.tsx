import type { ReactNode } from "react";

/** A screen before the home is open. */
export function Card({ title, children }: { title: string; children: ReactNode }): ReactNode {
  return (
    <main className="card-screen">
      <div className="card stack">
        <img src="icon.svg" alt="" width={56} height={56} />
        <h1>{title}</h1>
        {children}
      </div>
    </main>
  );
}
