// Buttons, fields, and the states of what is empty, loading or failed.

import type { LucideIcon } from "lucide-react";
import { type ComponentProps, type ReactNode, useId } from "react";
import type { Action } from "../hooks";

interface ButtonProps extends ComponentProps<"button"> {
  look?: "primary" | "danger";
  /** While this is busy the button shows it. It stays enabled, so that it keeps the focus. */
  action?: Action;
}

export function Button({ look, action, ...props }: ButtonProps): ReactNode {
  return (
    <button
      type="button"
      className={`button ${look ?? ""}`}
      aria-busy={action?.isBusy}
      {...props}
    />
  );
}

export function IconButton({
  icon: Icon,
  label,
  ...props
}: { icon: LucideIcon; label: string } & ComponentProps<"button">): ReactNode {
  return (
    <button type="button" className="icon-button" aria-label={label} title={label} {...props}>
      <Icon size={20} aria-hidden />
    </button>
  );
}

export function Field({
  label,
  hint,
  ...props
}: { label: string; hint?: string } & ComponentProps<"input">): ReactNode {
  const id = useId();
  return (
    <div className="field">
      <label htmlFor={id}>{label}</label>
      <input
        id={id}
        aria-describedby={hint && `${id}-hint`}
        autoComplete="off"
        autoCapitalize="off"
        {...props}
      />
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

export function Check({
  label,
  hint,
  ...props
}: { label: string; hint?: string } & ComponentProps<"input">): ReactNode {
  return (
    <label className="check">
      <input type="checkbox" {...props} />
      <span>
        {label}
        {hint && <small>{hint}</small>}
      </span>
    </label>
  );
}

interface FormProps {
  action: Action;
  onSubmit(
    field: (name: string) => string,
    data: FormData,
    form: HTMLFormElement,
  ): Promise<unknown>;
  /** The text of its button. */
  submit: string;
  look?: "primary" | "danger";
  children?: ReactNode;
}

export function Form({ action, onSubmit, submit, look, children }: FormProps): ReactNode {
  return (
    <form
      className="stack"
      onSubmit={(event) => {
        event.preventDefault();
        const [form, data] = [event.currentTarget, new FormData(event.currentTarget)];
        void action.run(() => onSubmit((name) => String(data.get(name) ?? ""), data, form));
      }}
    >
      {children}
      <Problem text={action.error} />
      <Button type="submit" look={look} action={action}>
        {submit}
      </Button>
    </form>
  );
}

export function Problem({ text }: { text: string | undefined }): ReactNode {
  return (
    text && (
      <p className="problem" role="alert">
        {text}
      </p>
    )
  );
}

export function Spinner({ label }: { label: string }): ReactNode {
  return (
    <p className="spinner" role="status">
      {label}
    </p>
  );
}

export function Empty({
  icon: Icon,
  title,
  children,
}: {
  icon: LucideIcon;
  title: string;
  children: ReactNode;
}): ReactNode {
  return (
    <div className="empty">
      <Icon size={40} strokeWidth={1.5} aria-hidden />
      <strong>{title}</strong>
      <p>{children}</p>
    </div>
  );
}
