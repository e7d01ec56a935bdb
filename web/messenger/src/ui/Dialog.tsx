import { X } from "lucide-react";
import { type ReactNode, useEffect, useId, useRef } from "react";
import { createPortal } from "react-dom";
import { useAction } from "../hooks";
import { Form, IconButton } from "./controls";

interface Props {
  title: string;
  onClose(): void;
  children: ReactNode;
}

/** A modal dialog. The browser keeps the focus inside it, and gives that back when it closes. */
export function Dialog({ title, onClose, children }: Props): ReactNode {
  const [dialog, id] = [useRef<HTMLDialogElement>(null), useId()];
  useEffect(() => {
    const opener = document.activeElement as HTMLElement | null;
    dialog.current?.showModal();
    dialog.current?.querySelector<HTMLElement>("[data-first]")?.focus();
    return () => opener?.focus();
  }, [dialog]);
  // It stands outside its opener, which a narrow screen may hide.
  return createPortal(
    // React passes a nested dialog's `close` up to this one.
    <dialog
      ref={dialog}
      aria-labelledby={id}
      onClose={(event) => event.target === dialog.current && onClose()}
    >
      <div className="dialog-head">
        <h2 id={id}>
          <bdi>{title}</bdi>
        </h2>
        <IconButton icon={X} label="Close" onClick={() => dialog.current?.close()} />
      </div>
      <div className="dialog-body stack">{children}</div>
    </dialog>,
    document.body,
  );
}

/** What is asked before something that cannot be undone. */
export interface Question {
  title: string;
  text: string;
  /** The text of the button that goes ahead. */
  answer: string;
  work(): Promise<unknown>;
}

export function Confirm({ question, onClose }: { question: Question; onClose(): void }): ReactNode {
  const action = useAction();
  return (
    <Dialog title={question.title} onClose={onClose}>
      <Form
        action={action}
        onSubmit={() => question.work().then(onClose)}
        submit={question.answer}
        look="danger"
      >
        <p>{question.text}</p>
      </Form>
    </Dialog>
  );
}

export function Section({ title, children }: { title: string; children: ReactNode }): ReactNode {
  return (
    <section className="stack section">
      <h3>{title}</h3>
      {children}
    </section>
  );
}
