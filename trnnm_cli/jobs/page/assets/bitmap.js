// A mask at the input's full size, and its PNG. No canvas holds it, so any size will do.

/** Eight pixels to a byte, the first in the highest bit, as in PNG. */
class Bitmap {
  constructor(width, height, bytes) {
    Object.assign(this, { width, height, stride: Math.ceil(width / 8) });
    this.bytes = bytes ?? new Uint8Array(this.stride * height);
  }

  /** Reads the compressed rows of a PNG that `png` made. */
  static async fromRows(width, height, base64) {
    const bitmap = new Bitmap(width, height);
    bitmap.bytes = (await inflated(base64)).filter((_, index) => index % (bitmap.stride + 1));
    return bitmap;
  }

  at(x, y) {
    return Boolean(this.bytes[y * this.stride + (x >> 3)] & (128 >> (x & 7)));
  }

  /** Calls `visit` with the index of each byte that a box touches, and the bits of it that lie in the box. */
  eachByte(box, visit) {
    const { left, top, right, bottom } = clipped(box, this);
    for (let y = top; y < bottom; y++) {
      for (let byte = left >> 3; left < right && 8 * byte < right; byte++) {
        const bits = (255 >> Math.max(left - 8 * byte, 0)) & (255 << Math.max(8 * byte + 8 - right, 0));
        visit(y * this.stride + byte, bits);
      }
    }
  }

  count() {
    let count = 0;
    for (let i = 0; i < this.bytes.length; i++) for (let bits = this.bytes[i]; bits; bits &= bits - 1) count++;
    return count;
  }

  /** Returns the file, and a checksum of its compressed rows, which `earlier_erasure` in command.py verifies. */
  async png() {
    const lines = new Uint8Array((this.stride + 1) * this.height); // Each begins with its filter, 0.
    for (let y = 0; y < this.height; y++) {
      lines.set(this.bytes.subarray(y * this.stride, (y + 1) * this.stride), y * (this.stride + 1) + 1);
    }
    const rows = await piped([lines], new CompressionStream("deflate"));
    const header = [...bigEndian(this.width), ...bigEndian(this.height), 1, 0, 0, 0, 0]; // One bit, grey.
    const parts = [
      Uint8Array.of(137, 80, 78, 71, 13, 10, 26, 10),
      ...pngChunk("IHDR", Uint8Array.from(header)),
      ...pngChunk("IDAT", rows),
      ...pngChunk("IEND", new Uint8Array()),
    ];
    return { file: new Blob(parts, { type: "image/png" }), checksum: crc32(rows).toString(16).padStart(8, "0") };
  }
}

const bigEndian = (value) => Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);

function pngChunk(name, content) {
  const type = new TextEncoder().encode(name);
  return [bigEndian(content.length), type, content, bigEndian(crc32(type, content))];
}

function crc32(...parts) {
  let crc = ~0;
  for (const part of parts) {
    for (const byte of part) {
      crc ^= byte;
      for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
    }
  }
  return ~crc >>> 0;
}

/** The part of a box that lies in a picture. A box is { left, top, right, bottom }, without its right and bottom. */
function clipped({ left, top, right, bottom }, { width, height }) {
  return { left: Math.max(left, 0), top: Math.max(top, 0), right: Math.min(right, width), bottom: Math.min(bottom, height) };
}

const isEmpty = ({ left, top, right, bottom }) => left >= right || top >= bottom;
const wholeOf = ({ width, height }) => ({ left: 0, top: 0, right: width, bottom: height });

/** The cells that a box of pixels touches. */
function cellsOf({ step, across, down }, { left, top, right, bottom }) {
  const [start, end] = [Math.floor, Math.ceil].map((round) => (pixel) => round(pixel / step));
  return clipped({ left: start(left), top: start(top), right: end(right), bottom: end(bottom) }, { width: across, height: down });
}

/** All the pixels that a box of cells stands for. */
function pixelsOf({ step }, { left, top, right, bottom }) {
  return { left: left * step, top: top * step, right: right * step, bottom: bottom * step };
}
