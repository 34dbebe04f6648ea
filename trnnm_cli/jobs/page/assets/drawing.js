// What the user has marked and erased, and the overlay that shows it with the run's own mask.

/** The overlay's colours, as ABGR, by their names in the legend. */
const LEGEND = {
  missing: 0xffc828ff,
  "partly missing": 0xffff4696,
  textured: 0xff1e96ff,
  searched: 0xa04de1ff,
  "left alone": 0xa0ffb428,
  kept: 0xc078dc32,
};

/** The edits apply to every frame. They are saved on their own, so the run's mask stays as it is. */
class Drawing {
  edits = []; // Each is { erases, sparesBorder, boxes, frame }, with the frame that was on screen.
  undone = [];
  isSearchArea = false;
  overlay = element("canvas", {});
  namesInUse = new Set();

  /** `erasedEarlier` is what earlier rounds erased, if anything. */
  constructor(erasedEarlier) {
    this.erasedEarlier = erasedEarlier;
  }

  /** Replays the edits, and shows them over a frame. */
  showOn(frame) {
    this.frame = frame;
    const { width, height } = frame;
    this.marked = new Bitmap(width, height);
    this.erased = new Bitmap(width, height, this.erasedEarlier?.bytes.slice());
    for (const edit of this.edits) for (const box of edit.boxes) this.#apply(edit, box);
    Object.assign(this.overlay, { width: frame.across, height: frame.down });
    this.namesInUse.clear();
    this.#repaint(wholeOf(frame));
  }

  begin(manner) {
    this.edits.push({ ...manner, boxes: [], frame: this.frame });
    this.undone = [];
  }

  extend(box) {
    this.edits.at(-1).boxes.push(box);
    this.#apply(this.edits.at(-1), box);
    this.#repaint(box);
  }

  undo() {
    this.undone.push(...this.edits.splice(-1));
    this.showOn(this.frame);
  }

  redo() {
    this.edits.push(...this.undone.splice(-1));
    this.showOn(this.frame);
  }

  /** What the next run will do with a cell, as a name in the legend. It is undefined for a known one. */
  nameAt({ column, row }) {
    return this.#namer({ left: column, top: row, right: column + 1, bottom: row + 1 })(column, row, 0);
  }

  #apply({ erases, sparesBorder, frame }, box) {
    const [marked, erased] = [this.marked.bytes, this.erased.bytes];
    this.marked.eachByte(box, (index, bits) => {
      if (erases) {
        marked[index] &= ~bits;
        erased[index] |= bits & frame.missing.bytes[index]; // Taking back one's own marks protects nothing.
      } else {
        marked[index] |= sparesBorder ? bits & ~frame.excluded.bytes[index] : bits;
        erased[index] &= ~bits;
      }
    });
  }

  #repaint(box) {
    const cells = cellsOf(this.frame, box);
    if (isEmpty(cells)) return;
    const image = new ImageData(cells.right - cells.left, cells.bottom - cells.top);
    const colours = new Uint32Array(image.data.buffer);
    const nameOf = this.#namer(cells);
    for (let row = cells.top, index = 0; row < cells.bottom; row++) {
      for (let column = cells.left; column < cells.right; column++, index++) {
        const name = nameOf(column, row, index);
        if (!name) continue;
        colours[index] = LEGEND[name];
        this.namesInUse.add(name);
      }
    }
    this.overlay.getContext("2d").putImageData(image, cells.left, cells.top);
  }

  /** Returns a function that names each of these cells, given its place in the frame and its index among them. */
  #namer(cells) {
    const { frame, isSearchArea, erasedEarlier } = this;
    const { step, width, height, across, state } = frame;
    const [missing, marked, erased] = [frame.missing.bytes, this.marked.bytes, this.erased.bytes];
    const filled = pixelsPerCell(frame, cells, (i) => (missing[i] | (isSearchArea ? 0 : marked[i])) & ~erased[i]);
    const kept = pixelsPerCell(frame, cells, (i) => erased[i]);
    const searched = isSearchArea && pixelsPerCell(frame, cells, (i) => marked[i]);
    return (column, row, index) => {
      const was = state[row * across + column];
      if (was === PROTECTED && !erasedEarlier?.at(frame.columns[column], frame.rows[row])) return "kept";
      if (filled[index]) {
        const size = Math.min(step, width - column * step) * Math.min(step, height - row * step);
        return filled[index] < size ? "partly missing" : was === TEXTURED ? "textured" : "missing";
      }
      if (kept[index]) return "kept";
      if (searched && searched[index]) return "searched";
      return was === EXCLUDED ? "left alone" : undefined;
    };
  }
}

/** Counts the set pixels in each of a box of cells. `byteAt` gives the bytes of a full-size bitmap. */
function pixelsPerCell(frame, cells, byteAt) {
  const across = cells.right - cells.left;
  const counts = new Uint32Array(across * (cells.bottom - cells.top));
  const { step, missing: bitmap } = frame;
  bitmap.eachByte(pixelsOf(frame, cells), (index, inBox) => {
    const bits = byteAt(index) & inBox;
    if (!bits) return;
    const [x, y] = [8 * (index % bitmap.stride), Math.floor(index / bitmap.stride)];
    const start = (Math.floor(y / step) - cells.top) * across - cells.left;
    for (let bit = 0; bit < 8; bit++) if (bits & (128 >> bit)) counts[start + Math.floor((x + bit) / step)]++;
  });
  return counts;
}
