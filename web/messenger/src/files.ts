// Saving files, and making small pictures.

import type { Bytes } from "ampoule";

/** What browsers decode without running anything. SVG is not among them. */
const PICTURES = /^image\/(avif|gif|jpeg|png|webp)$/;

export function isPicture(mediaType: string): boolean {
  return PICTURES.test(mediaType);
}

/** Hands a file to the browser's downloads, which makes its name harmless. */
export function save(data: Blob, name: string): void {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(data.slice(0, data.size, "application/octet-stream"));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** A JPEG of at most this side and this many bytes, unless the file is no picture. */
export async function shrink(
  file: Blob,
  side: number,
  maxBytes: number,
): Promise<Bytes | undefined> {
  const bitmap = isPicture(file.type)
    ? await createImageBitmap(file).catch(() => undefined)
    : undefined;
  for (let longest = side; bitmap && longest >= 32; longest *= 0.7) {
    const scale = Math.min(1, longest / Math.max(bitmap.width, bitmap.height));
    const [width = 1, height = 1] = [bitmap.width, bitmap.height].map((it) =>
      Math.ceil(it * scale),
    );
    const canvas = new OffscreenCanvas(width, height);
    const context = canvas.getContext("2d") as OffscreenCanvasRenderingContext2D;
    context.fillStyle = "white";
    context.fillRect(0, 0, width, height);
    context.drawImage(bitmap, 0, 0, width, height);
    const small = await canvas.convertToBlob({ type: "image/jpeg", quality: 0.75 });
    if (small.size <= maxBytes) {
      return new Uint8Array(await small.arrayBuffer());
    }
  }
  return undefined;
}
