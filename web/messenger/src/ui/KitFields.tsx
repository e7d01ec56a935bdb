import { Kit } from "ampoule";
import type { ReactNode } from "react";
import { Field } from "./controls";

/** The fields of a form that needs the recovery kit. */
export function KitFields(): ReactNode {
  return (
    <>
      <Field label="Recovery kit" name="kit" type="file" required />
      <Field
        label="Its passphrase"
        name="passphrase"
        type="password"
        autoComplete="current-password"
        required
      />
    </>
  );
}

export function kitIn(form: FormData): Promise<Kit> {
  return Kit.fromFile(form.get("kit") as File, String(form.get("passphrase")));
}
