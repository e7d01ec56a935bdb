// Writing, answering and editing a message, with or without a file.

import type { Channel, Message } from "ampoule";
import { Paperclip, SendHorizontal, X } from "lucide-react";
import { type KeyboardEvent, type ReactNode, useEffect, useRef, useState } from "react";
import { shrink } from "../files";
import { IconButton, Problem } from "../ui/controls";
import { explain, isolated, size, summary } from "../words";

const THUMBNAIL_SIDE = 480;
const MAX_THUMBNAIL_SIZE = 32 * 1024;

/** What was left unsent in each channel. It is only in memory, since the page has no encrypted place for it. */
const drafts = new Map<string, string>();

export interface Intent {
  to: "reply" | "edit";
  message: Message;
}

interface Props {
  channel: Channel;
  intent: Intent | undefined;
  onDone(): void;
  onSent(): void;
}

export function Composer({ channel, intent, onDone, onSent }: Props): ReactNode {
  const [text, setText] = useState(drafts.get(channel.id) ?? "");
  const [file, setFile] = useState<File>();
  const [error, setError] = useState<string>();
  const [encrypting, setEncrypting] = useState(0);
  const [input, picker] = [useRef<HTMLTextAreaElement>(null), useRef<HTMLInputElement>(null)];
  const edited = intent?.to === "edit" ? intent.message : undefined;

  useEffect(() => {
    setText(
      edited ? (edited.text ?? edited.attachment?.caption ?? "") : (drafts.get(channel.id) ?? ""),
    );
  }, [edited, channel]);
  useEffect(() => {
    // On a phone, the focus would bring the keyboard up over the messages.
    if (intent || matchMedia("(pointer: fine)").matches) {
      input.current?.focus();
    }
  }, [intent, input]);

  function write(text: string): void {
    setText(text);
    edited || drafts.set(channel.id, text);
  }

  async function submit(text: string): Promise<void> {
    const replyTo = intent?.message.reference;
    if (edited) {
      return channel.edit(edited.reference, text, { mentions: edited.mentions });
    }
    if (file) {
      setEncrypting((count) => count + 1);
      const thumbnail = await shrink(file, THUMBNAIL_SIDE, MAX_THUMBNAIL_SIZE);
      await channel
        .attach(file, { caption: text, thumbnail, replyTo })
        .finally(() => setEncrypting((count) => count - 1));
    } else {
      await channel.send(text, { replyTo });
    }
    onSent();
  }

  /** The field is cleared at once, so that the next message can be typed, and is filled again if this one fails. */
  function send(): void {
    if (text.trim() === "" && !(edited ? edited.attachment : file)) {
      return;
    }
    submit(text.trim()).catch((why) => {
      setError(explain(why));
      setText((next) => [text, next].filter(Boolean).join("\n"));
      setFile(file);
    });
    write("");
    setError(undefined);
    edited || setFile(undefined);
    onDone();
  }

  function onKeyDown(event: KeyboardEvent): void {
    if (event.key === "Enter" && !event.shiftKey && !event.nativeEvent.isComposing) {
      event.preventDefault();
      send();
    } else if (event.key === "Escape") {
      onDone();
    }
  }

  return (
    <div className="composer">
      <Problem text={error} />
      {encrypting > 0 && <progress aria-label="Encrypting the file" />}
      {intent && (
        <Context label={edited ? "Stop editing" : "Stop replying"} onClose={onDone}>
          {edited ? "Editing" : `Replying to ${isolated(intent.message.sender)}`}:{" "}
          {isolated(summary(intent.message))}
        </Context>
      )}
      {file && !edited && (
        <Context label="Remove the file" onClose={() => setFile(undefined)}>
          {isolated(file.name)}, {size(file.size)}
        </Context>
      )}
      <div className="composer-line">
        <input
          ref={picker}
          type="file"
          hidden
          onChange={({ target }) => {
            setFile(target.files?.[0]);
            target.value = "";
            input.current?.focus();
          }}
        />
        <IconButton
          icon={Paperclip}
          label="Attach a file"
          disabled={Boolean(edited)}
          onClick={() => picker.current?.click()}
        />
        <textarea
          ref={input}
          rows={1}
          dir="auto"
          aria-label="Message"
          placeholder={file ? "Add a caption" : "Write a message"}
          value={text}
          onChange={({ target }) => {
            write(target.value);
            channel.sendTyping().catch(() => undefined);
          }}
          onKeyDown={onKeyDown}
          onPaste={({ clipboardData }) => clipboardData.files[0] && setFile(clipboardData.files[0])}
        />
        <IconButton icon={SendHorizontal} label="Send" data-send onClick={send} />
      </div>
    </div>
  );
}

function Context({
  label,
  onClose,
  children,
}: {
  label: string;
  onClose(): void;
  children: ReactNode;
}): ReactNode {
  return (
    <div className="context">
      <span>{children}</span>
      <IconButton icon={X} label={label} onClick={onClose} />
    </div>
  );
}
