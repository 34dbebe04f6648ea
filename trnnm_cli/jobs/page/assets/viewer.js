// The canvas: zoom, pan, and the drawing of layers. Positions are in the input's own pixels.

const LARGEST_CELL = 64; // On screen, in CSS pixels.
const OVERLAY_OPACITY = 0.6;
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));

class Viewer {
  scale = 1;
  x = 0; // Of the pixel at the canvas's top left corner, like y.
  y = 0;
  fitted = true;
  panes = 1; // With two, each shows the same part of the picture.
  #spare = element("canvas", {});

  /** `scene` gives what to draw: { left, right, split, overlay, outlines }. */
  constructor(canvas, scene) {
    Object.assign(this, { canvas, scene });
    new ResizeObserver(() => this.frame && (this.fitted ? this.fit() : this.redraw())).observe(canvas);
  }

  /** Of one pane, in CSS pixels. */
  get width() {
    return this.canvas.clientWidth / this.panes;
  }

  get height() {
    return this.canvas.clientHeight;
  }

  get visible() {
    const { x, y, scale } = this;
    return { left: x, top: y, right: x + this.width / scale, bottom: y + this.height / scale };
  }

  /** The cell at a place in a pane, by default its middle. It may lie outside the picture. */
  cellAt(screenX = this.width / 2, screenY = this.height / 2) {
    const cell = (start, screen) => Math.floor((start + screen / this.scale) / this.frame.step);
    return { column: cell(this.x, screenX), row: cell(this.y, screenY) };
  }

  setPanes(panes) {
    if (panes === this.panes) return;
    const { visible, fitted } = this;
    this.panes = panes;
    if (fitted) this.fit();
    else this.show(visible, this.scale);
  }

  fit() {
    this.show(wholeOf(this.frame), this.#fittingScale());
    this.fitted = true;
  }

  /** Centres a box. */
  show({ left, top, right, bottom }, scale) {
    this.scale = this.#allowed(scale);
    this.x = (left + right - this.width / this.scale) / 2;
    this.y = (top + bottom - this.height / this.scale) / 2;
    this.pan(0, 0);
  }

  zoom(factor, screenX = this.width / 2, screenY = this.height / 2) {
    const old = this.scale;
    this.scale = this.#allowed(old * factor);
    this.pan(screenX * (1 - this.scale / old), screenY * (1 - this.scale / old));
  }

  /** The middle of a pane stays on the picture. */
  pan(screenX, screenY) {
    const [halfX, halfY] = [this.width, this.height].map((side) => side / 2 / this.scale);
    this.x = clamp(this.x - screenX / this.scale, -halfX, this.frame.width - halfX);
    this.y = clamp(this.y - screenY / this.scale, -halfY, this.frame.height - halfY);
    this.fitted = false;
    this.redraw();
  }

  redraw() {
    this.request ||= requestAnimationFrame(() => {
      this.request = null;
      this.#draw();
    });
  }

  #fittingScale() {
    return Math.min(this.width / this.frame.width, this.height / this.frame.height);
  }

  #allowed(scale) {
    return Math.min(Math.max(scale, Math.min(this.#fittingScale(), 1) / 2), LARGEST_CELL / this.frame.step);
  }

  #draw() {
    const { canvas } = this;
    const { left, right, split, overlay, outlines } = this.scene();
    const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * devicePixelRatio));
    const pen = Object.assign(canvas, { width, height }).getContext("2d");
    const divider = right ? Math.round((this.panes === 2 ? 0.5 : split) * width) : width;
    const mask = overlay && this.#strengthened(overlay);
    for (const [picture, from, to] of [[left, 0, divider], [right, divider, width]]) {
      if (from === to) continue;
      pen.save();
      pen.beginPath();
      pen.rect(from, 0, to - from, height);
      pen.clip();
      if (this.panes === 2) pen.translate(from, 0);
      this.#place(pen, picture);
      pen.globalAlpha = OVERLAY_OPACITY;
      if (mask) pen.drawImage(mask, 0, 0);
      pen.globalAlpha = 1;
      for (const outline of outlines) this.#outline(pen, outline);
      pen.restore();
    }
    if (this.panes === 2) pen.clearRect(divider - 2 * devicePixelRatio, 0, 4 * devicePixelRatio, height);
    else if (right) this.#divide(pen, divider, height);
  }

  /** Shrinking fades a thin line, so the overlay is laid over itself until such a line is strong again. */
  #strengthened(overlay) {
    const { width, height } = this.canvas;
    const pen = Object.assign(this.#spare, { width, height }).getContext("2d");
    this.#place(pen, overlay);
    for (let strength = this.#cellSize(); strength < 1; strength *= 2) pen.drawImage(this.#spare, 0, 0);
    return this.#spare;
  }

  #cellSize() {
    return this.scale * devicePixelRatio * this.frame.step;
  }

  /** Crisp squares when enlarged; averaged when shrunk, since skipping pixels would drop whole lines. */
  #place(pen, picture) {
    const { left, top, right, bottom } = cellsOf(this.frame, this.visible);
    const { step } = this.frame;
    const zoom = this.scale * devicePixelRatio;
    pen.imageSmoothingEnabled = this.#cellSize() < 1;
    pen.imageSmoothingQuality = "high";
    pen.drawImage(
      picture, left, top, right - left, bottom - top,
      (left * step - this.x) * zoom, (top * step - this.y) * zoom, (right - left) * step * zoom, (bottom - top) * step * zoom,
    );
  }

  /** Dashed and with a handle, so that it is not taken for a dead column. */
  #divide(pen, x, height) {
    const unit = devicePixelRatio;
    pen.fillStyle = "#000a";
    pen.fillRect(x - unit, 0, 2 * unit, height);
    pen.fillStyle = "#7ab1ff";
    for (let y = 0; y < height; y += 12 * unit) pen.fillRect(x - unit, y, 2 * unit, 7 * unit);
    pen.beginPath();
    pen.roundRect(x - 6 * unit, height - 34 * unit, 12 * unit, 28 * unit, 6 * unit);
    pen.fill();
  }

  /** Light on dark, to show on any picture. It runs `margin` CSS pixels outside its box, and hides none of it. */
  #outline(pen, { box, colour, margin }) {
    const [zoom, gap] = [this.scale * devicePixelRatio, margin * devicePixelRatio];
    const [x, y] = [(box.left - this.x) * zoom - gap, (box.top - this.y) * zoom - gap];
    const [width, height] = [(box.right - box.left) * zoom + 2 * gap, (box.bottom - box.top) * zoom + 2 * gap];
    for (const [strokeStyle, thickness] of [["#000a", 3], [colour, 1.2]]) {
      Object.assign(pen, { strokeStyle, lineWidth: thickness * devicePixelRatio }).strokeRect(x, y, width, height);
    }
  }
}
