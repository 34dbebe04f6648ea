// The keyboard: the pointer's keys on the canvas, and the shortcuts everywhere else.

const TOOL_KEYS = { p: "pan", b: "brush", r: "row", c: "column", x: "box", e: "eraser" };
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** The middle of the pointer's cell, as a place in a pane; null if that is out of view. */
function pointerOnScreen() {
  const [x, y] = [[pointer?.column, viewer.x], [pointer?.row, viewer.y]].map(([cell, start]) => ((cell + 0.5) * frame.step - start) * viewer.scale);
  return x >= 0 && x < viewer.width && y >= 0 && y < viewer.height ? [x, y] : null;
}

function movePointer(across, down) {
  const [column, row] = [clamp(pointer.column + across, 0, frame.across - 1), clamp(pointer.row + down, 0, frame.down - 1)];
  point({ column, row });
  if (!pointerOnScreen()) viewer.show(pixelsOf(frame, { left: column, top: row, right: column + 1, bottom: row + 1 }), viewer.scale);
}

canvas.onkeydown = (event) => {
  if (!frame || event.ctrlKey || event.metaKey || event.altKey) return;
  if (!(event.key in ARROWS || event.key === " " || event.key === "Enter")) return;
  event.preventDefault();
  pointer ??= viewer.cellAt();
  if (event.key in ARROWS) movePointer(...ARROWS[event.key].map((step) => step * (event.shiftKey ? 10 : 1)));
  else if (tool === "box" && !anchor) anchor = pointer;
  else if (tool !== "pan") edit(event, [toolBox()]);
};

/** Chooses a list's next or previous entry that can be chosen. */
function stepThrough(select, step) {
  const options = [...select.options].filter((option) => !option.disabled);
  if (!options.length) return;
  const current = options.findIndex((option) => option.selected);
  options.at(current < 0 ? Math.min(step, 0) : (current + step) % options.length).selected = true;
  select.onchange();
}

function moveDivider(step) {
  $("split").valueAsNumber += step;
  viewer.redraw();
}

const zoomAtPointer = (factor) => viewer.zoom(factor, ...(pointerOnScreen() ?? []));

const SHORTCUTS = {
  ...Object.fromEntries(Object.entries(TOOL_KEYS).map(([key, name]) => [key, () => chooseTool(name)])),
  "+": () => zoomAtPointer(2),
  "=": () => zoomAtPointer(2),
  "-": () => zoomAtPointer(1 / 2),
  0: () => viewer.fit(),
  "[": () => moveDivider(-5),
  "]": () => moveDivider(5),
  ",": () => stepThrough($("frame"), -1),
  ".": () => stepThrough($("frame"), 1),
  n: (event) => stepThrough($("findings"), event.shiftKey ? -1 : 1),
  v: (event) => stepThrough($("view"), event.shiftKey ? -1 : 1),
  m: () => showOverlay(!$("overlay").checked),
  s: () => $("stretch-view").click(),
  escape: () => {
    drag = anchor = null;
    $("findings").selectedIndex = -1;
    showDrawing();
  },
};
const CONTROL_SHORTCUTS = {
  s: () => $("save").click(),
  y: () => $("redo").click(),
  z: (event) => $(event.shiftKey ? "redo" : "undo").click(),
};

document.onkeydown = (event) => {
  const key = event.key.toLowerCase();
  const withControl = (event.ctrlKey || event.metaKey) && !event.altKey; // Some keyboards type brackets with both.
  const shortcut = (withControl ? CONTROL_SHORTCUTS : SHORTCUTS)[key];
  const field = event.target.closest("input:not([type=checkbox], [type=range])");
  const belongsToField = field && (!withControl || (field.value && key !== "s"));
  if (!frame || !shortcut || belongsToField || (event.altKey && /^\w$/.test(key))) return;
  event.preventDefault(); // A list that has the focus would jump to the entry with this letter.
  if (!(withControl && drag)) shortcut(event);
};
