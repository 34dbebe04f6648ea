// The tools that pan and draw, and the shapes that are typed. Tools work on whole cells.

const GRIP = 8; // How near the divider a drag takes hold of it, in CSS pixels.
const { canvas } = viewer;
let tool;
let pointer, anchor; // The cell that is pointed at, and the one where a span began. Either may lie outside the picture.
let drag; // { kind, paneLeft, x, y }, while a button is down.

const isBrush = () => tool === "brush" || tool === "eraser";
const erases = (event) => tool === "eraser" || Boolean(event?.shiftKey) || $("unmark").checked;

function brushBox({ column, row }) {
  const size = Math.max(Math.round($("brush-size").valueAsNumber / frame.step) || 1, 1);
  const [left, top] = [column - (size >> 1), row - (size >> 1)];
  return clipped(pixelsOf(frame, { left, top, right: left + size, bottom: top + size }), frame);
}

/** The pixels that the tool would mark now. The box is empty if the tool misses the picture. */
function toolBox() {
  if (isBrush()) return brushBox(pointer);
  const ends = [anchor ?? pointer, pointer];
  const span = (axis) => [Math.min(...ends.map((end) => end[axis])), Math.max(...ends.map((end) => end[axis])) + 1];
  const [[left, right], [top, bottom]] = [span("column"), span("row")];
  const box = clipped(pixelsOf(frame, { left, top, right, bottom }), frame);
  if (isEmpty(box)) return box;
  return { ...box, ...(tool === "row" && { left: 0, right: frame.width }), ...(tool === "column" && { top: 0, bottom: frame.height }) };
}

const toolOutline = () => pointer && !isEmpty(toolBox()) && { box: toolBox(), colour: "#fff", margin: 2 };

function chooseTool(name) {
  canvas.dataset.tool = tool = name;
  anchor = drag = null;
  for (const button of $("tools").children) button.setAttribute("aria-pressed", button.id === name);
  $("apply-numbers").textContent = erases() ? "Erase" : "Mark";
  if (name !== "pan") showOverlay(true);
}

/** Makes one edit of these boxes. Whole lines pass over what is left alone, such as an empty border. */
function edit(event, boxes, areLines = tool === "row" || tool === "column") {
  anchor = null;
  if (boxes.every(isEmpty)) return;
  drawing.begin({ erases: erases(event), sparesBorder: areLines });
  for (const box of boxes) drawing.extend(box);
  showOverlay(true);
  showDrawing();
}

/** Paints along the way to a cell. The stroke becomes an edit where it first touches the picture. */
function strokeTo(event, cell) {
  const steps = Math.max(Math.abs(cell.column - pointer.column), Math.abs(cell.row - pointer.row), 1);
  const along = (axis, step) => Math.round(pointer[axis] + ((cell[axis] - pointer[axis]) * step) / steps);
  for (let step = 1; step <= steps; step++) {
    const box = brushBox({ column: along("column", step), row: along("row", step) });
    if (isEmpty(box)) continue;
    if (drag.hasBegun) drawing.extend(box);
    else edit(event, [box]);
    drag.hasBegun = true;
  }
}

function point(cell) {
  pointer = cell;
  showReadout();
  viewer.redraw();
}

/** Brings all that depends on the drawing up to date. */
function showDrawing() {
  $("undo").disabled = !drawing.edits.length;
  $("redo").disabled = !drawing.undone.length;
  showLegend();
  showCommand();
  point(pointer);
}

/** Where an event lies in its pane. A drag stays with the pane in which it began. */
function placeOf({ offsetX, offsetY }) {
  const paneLeft = drag?.paneLeft ?? (offsetX < viewer.width ? 0 : viewer.width);
  return { paneLeft, x: offsetX - paneLeft, y: offsetY };
}

canvas.onpointerdown = (event) => {
  if (!frame || event.button > 1 || !event.isPrimary) return;
  canvas.setPointerCapture(event.pointerId);
  const place = placeOf(event);
  point(viewer.cellAt(place.x, place.y));
  const isOnDivider = !$("split").hidden && Math.abs(place.x - ($("split").value / 100) * viewer.width) < GRIP;
  const pans = tool === "pan" || event.button === 1;
  drag = { ...place, kind: pans ? (isOnDivider ? "divider" : "pan") : isBrush() ? "stroke" : "span" };
  if (drag.kind === "stroke") strokeTo(event, pointer);
  if (drag.kind === "span") anchor = pointer;
};

canvas.onpointermove = (event) => {
  if (!frame || !event.isPrimary) return;
  const { x, y } = placeOf(event);
  if (drag?.kind === "divider") $("split").value = (100 * x) / viewer.width;
  if (drag?.kind === "pan") viewer.pan(x - drag.x, y - drag.y);
  if (drag?.kind === "stroke") strokeTo(event, viewer.cellAt(x, y));
  if (drag) Object.assign(drag, { x, y });
  point(viewer.cellAt(x, y));
};

canvas.onpointerup = canvas.onpointercancel = (event) => {
  if (drag?.kind === "span" && event.type === "pointerup") edit(event, [toolBox()]);
  if (drag?.kind === "stroke") showDrawing();
  drag = anchor = null;
};

canvas.onwheel = (event) => {
  event.preventDefault();
  const { x, y } = placeOf(event);
  if (frame) viewer.zoom(2 ** (-clamp(event.deltaY * (event.deltaMode ? 30 : 1), -150, 150) / 250), x, y);
};

/** The boxes that "rows:10-12,40", "columns:7" or "box:X,Y,W,H" names; null if it is none of them. */
function namedBoxes(text, { width, height }) {
  const [, kind, list] = text.replace(/\s/g, "").toLowerCase().match(/^(row|column|box)s?:(.+)$/) ?? [];
  if (kind === "box" && /^\d+(,\d+){3}$/.test(list)) {
    const [left, top, across, down] = list.split(",").map(Number);
    return left < width && top < height && across && down ? [{ left, top, right: left + across, bottom: top + down }] : null;
  }
  if (!kind || kind === "box" || !/^\d+(-\d+)?(,\d+(-\d+)?)*$/.test(list)) return null;
  const ranges = list.split(",").map((part) => part.split("-").map(Number)).map(([first, last = first]) => [first, last + 1]);
  if (ranges.some(([first, end]) => first >= end || end > (kind === "row" ? height : width))) return null;
  return ranges.map(([first, end]) =>
    kind === "row" ? { left: 0, top: first, right: width, bottom: end } : { left: first, top: 0, right: end, bottom: height },
  );
}

$("by-numbers").onsubmit = (event) => {
  event.preventDefault();
  const boxes = namedBoxes($("numbers").value, frame);
  if (boxes) {
    edit(event, boxes, !/box/i.test($("numbers").value));
    $("numbers").value = ""; // Ctrl+Z now undoes the shape, and not the typing.
  } else {
    $("numbers").setCustomValidity(`Write rows:10-12,40 or columns:7 or box:X,Y,W,H, counted from 0, within ${frame.width}×${frame.height}.`);
    $("numbers").reportValidity();
  }
};
$("numbers").oninput = () => $("numbers").setCustomValidity("");
$("unmark").onchange = () => chooseTool(tool);
$("brush-size").value *= data.frames[0].step;
for (const button of $("tools").children) button.onclick = () => chooseTool(button.id);
for (const action of ["undo", "redo"]) {
  $(action).onclick = () => {
    drawing[action]();
    showDrawing();
  };
}
