// A picture or a file in a message. Its data is fetched when it is asked for, and is only ever shown in an `img` or saved.

import type { Attachment, Channel, Message } from "ampoule";
import { Download, FileText, X } from "lucide-react";
import { type ReactNode, useRef, useState } from "react";
import { isPicture, save } from "../files";
import { useAction, useObjectUrl, useSession, useTask } from "../hooks";
import { Button, IconButton, Problem } from "../ui/controls";
import { Dialog } from "../ui/Dialog";
import { size } from "../words";

/** A larger picture is offered as a file, since it would be decoded in memory. */
const MAX_PICTURE_SIZE = 50_000_000;

export function AttachmentView({
  channel,
  message,
  attachment,
}: {
  channel: Channel;
  message: Message;
  attachment: Attachment;
}): ReactNode {
  const { node } = useSession();
  const [isOpen, setOpen] = useState(false);
  const [done, setDone] = useState(0);
  const [readers, setReaders] = useState(0);
  const [isBroken, setBroken] = useState(false);
  const isShowable =
    isPicture(attachment.mediaType) && attachment.size <= MAX_PICTURE_SIZE && !isBroken;
  const thumbnail = useObjectUrl(isShowable ? attachment.thumbnail : null);
  const isMoving = readers > 0 || message.status === "queued";
  useTask(
    async (signal) => {
      for await (const transfer of isMoving ? node.transfers({ signal }) : []) {
        transfer.message === message.reference && setDone(transfer.done);
      }
    },
    [node, message.reference, isMoving],
  );

  async function read(signal: AbortSignal): Promise<Blob> {
    setReaders((count) => count + 1);
    return channel
      .readAttachment(message.reference, { signal })
      .finally(() => setReaders((count) => count - 1));
  }

  const progress = isMoving && (
    <progress
      aria-label={message.status === "queued" ? "Uploading" : "Downloading"}
      value={done}
      max={attachment.size}
    />
  );
  return (
    <>
      {isShowable && attachment.thumbnail ? (
        <button
          type="button"
          className="picture"
          aria-label={`Open the picture ${attachment.name}`}
          onClick={() => setOpen(true)}
        >
          {thumbnail && <img src={thumbnail} alt="" onError={() => setBroken(true)} />}
        </button>
      ) : (
        <FileView
          name={attachment.name}
          bytes={attachment.size}
          read={read}
          onOpen={isShowable ? () => setOpen(true) : undefined}
        />
      )}
      {progress}
      {isOpen && (
        <Viewer
          name={attachment.name}
          read={read}
          progress={progress}
          onClose={() => setOpen(false)}
        />
      )}
    </>
  );
}

interface FileProps {
  name: string;
  bytes: number;
  read(signal: AbortSignal): Promise<Blob>;
  onOpen?(): void;
}

export function FileView({ name, bytes, read, onOpen }: FileProps): ReactNode {
  const [action, reading] = [useAction(), useRef<AbortController>(null)];

  async function download(): Promise<void> {
    reading.current = new AbortController();
    const { signal } = reading.current;
    await read(signal).then(
      (data) => save(data, name),
      (error) => signal.aborted || Promise.reject(error),
    );
  }

  return (
    <>
      <div className="file">
        <FileText size={28} strokeWidth={1.5} aria-hidden />
        <span>
          <bdi>{name}</bdi>
          <small>{size(bytes)}</small>
        </span>
        {onOpen && <Button onClick={onOpen}>Show</Button>}
        <IconButton
          icon={action.isBusy ? X : Download}
          label={action.isBusy ? "Stop downloading" : `Download ${name}`}
          onClick={() => (action.isBusy ? reading.current?.abort() : action.run(download))}
        />
      </div>
      <Problem text={action.error} />
    </>
  );
}

function Viewer({
  name,
  read,
  progress,
  onClose,
}: Pick<FileProps, "name" | "read"> & { progress: ReactNode; onClose(): void }): ReactNode {
  const [data, setData] = useState<Blob>();
  const [isBroken, setBroken] = useState(false);
  const error = useTask(async (signal) => setData(await read(signal)), []);
  const url = useObjectUrl(data);
  return (
    <Dialog title={name} onClose={onClose}>
      {progress}
      <Problem
        text={
          error ??
          (isBroken ? "This is not a picture that can be shown. You can still save it." : undefined)
        }
      />
      {url && !isBroken && (
        <img className="full-picture" src={url} alt={name} onError={() => setBroken(true)} />
      )}
      {data && <Button onClick={() => save(data, name)}>Save</Button>}
    </Dialog>
  );
}
