// What the canvas shows: the frame, channel, view and levels, and the values under the pointer.

const USUAL_STRETCH = [0.005, 0.995];
const isRepair = data.frames[0].samples.parts.length > 1;
const viewer = new Viewer($("canvas"), scene);
const drawing = new Drawing(data.erased && (await Bitmap.fromRows(data.report.width, data.report.height, data.erased)));
const usualLevels = new Map(); // By channel. They are measured once, so that frames can be compared.
let frame, pictures, levelsAreEightBit;

function scene() {
  $("zoom").textContent = `${rounded(viewer.scale * 100, 3)}%`;
  const outlines = [findingOutline(), toolOutline()].filter(Boolean);
  return { ...pictures, split: $("split").value / 100, overlay: $("overlay").checked && drawing.overlay, outlines };
}

const isColour = () => $("channel").value === "colour";
const isConverted = () => isColour() && Boolean(frame.colours);
const shownOf = (planes) => (isColour() ? planes.slice(0, 3) : [planes[$("channel").value]]);

/** The one or three planes on show, for before (0) or after (1). */
const shownPlanes = (state) => shownOf((isConverted() ? frame.colours : frame.samples)[state]);

/** After a repair, the fills count too, since a lost frame has nothing else. */
function measuredLevels(shares, box) {
  const isUsable = (state) => state !== EXCLUDED && (isRepair || !isFilled(state));
  return percentiles(frame, shownPlanes(Number(isRepair)), shares, cellsOf(frame, box), isUsable);
}

/** Samples of eight bits are shown as they are, and deeper ones by the range that they use. */
function defaultLevels() {
  if (isConverted()) return [0, 255];
  if (data.naturalRange?.[1] <= 255) return data.naturalRange;
  const channel = $("channel").value;
  usualLevels.set(channel, usualLevels.get(channel) ?? measuredLevels(USUAL_STRETCH, wholeOf(frame)));
  return usualLevels.get(channel) ?? data.naturalRange ?? [0, 1];
}

/** Rounds black and white to as many digits as tell them well apart. */
function levelTexts([black, white]) {
  const digits = 4 + Math.max(0, Math.ceil(Math.log10(Math.abs(white) / (white - black))));
  return [black, white].map((end) => (Number.isInteger(end) ? end : rounded(end, Math.min(digits, 17))));
}

function setLevels(levels) {
  [$("black").value, $("white").value] = levels ? levelTexts(levels) : ["", ""];
  paint();
}

/** What the user has set. An empty box stands for the default, which it shows in grey. */
function levels() {
  const defaults = levelTexts(defaultLevels());
  return [$("black"), $("white")].map((box, end) => {
    box.placeholder = defaults[end];
    return Number(box.value || defaults[end]);
  });
}

function samplesPicture(state) {
  const hasAlpha = frame.channels.at(-1) === "alpha" && isColour() && data.naturalRange;
  const alpha = hasAlpha && { plane: frame.samples[state].at(-1), opaque: data.naturalRange[1] };
  return painted(frame, shownPlanes(state), levels(), { alpha, curve: $("curve").value });
}

const beforeAndAfter = () => ({ left: samplesPicture(0), right: samplesPicture(1), label: "Before" });

/** Each view gives its picture and label. A second picture is always "After". */
const VIEWS = {
  split: beforeAndAfter,
  pair: beforeAndAfter,
  before: () => ({ left: samplesPicture(0), label: isRepair ? "Before" : "Input" }),
  after: () => ({ left: samplesPicture(1), label: "After" }),
  difference() {
    const { planes, reach } = takenAway(frame, shownPlanes(0), shownPlanes(1));
    const gaps = planes.some((plane) => plane.includes(NaN)) ? ", pink had no value" : "";
    return {
      left: painted(frame, planes, [-reach, reach], { notANumber: LEGEND.missing }),
      label: `Before − after: grey is 0, black and white are ∓${rounded(reach, 3)}${gaps}`,
    };
  },
  uncertainty() {
    const planes = frame.errors.length < frame.channels.length ? [frame.errors[0]] : shownOf(frame.errors);
    const [, reach] = percentiles(frame, planes, USUAL_STRETCH, cellsOf(frame, wholeOf(frame)), isFilled) ?? [0, 1];
    return {
      left: painted(frame, planes, [0, reach]),
      label: `Standard error: black is 0, white is ${rounded(reach, 3)} ${data.report.units ?? ""}`,
    };
  },
};

function paint() {
  if (levelsAreEightBit !== isConverted()) $("black").value = $("white").value = ""; // They are on another scale.
  levelsAreEightBit = isConverted();
  const view = $("view").value;
  pictures = VIEWS[view]();
  $("left-tag").textContent = pictures.label;
  $("right-tag").hidden = !pictures.right;
  $("split").hidden = view !== "split";
  $("stretch").disabled = view === "difference" || view === "uncertainty";
  viewer.setPanes(view === "pair" ? 2 : 1);
  viewer.redraw();
}

function listChannels() {
  const { channels } = frame;
  const choices = channels.map((name, channel) => new Option(name, channel));
  const depth = frame.colours && data.naturalRange?.[1] !== 255 ? ", at 8 bits" : "";
  const colour = channels[0].startsWith("band") ? `${channels.slice(0, 3).join(", ")} as colour` : `Colour${depth}`;
  if (channels.filter((name) => name !== "alpha").length >= 3) choices.unshift(new Option(colour, "colour"));
  $("channel").replaceChildren(...choices);
  $("channel").parentElement.hidden = choices.length === 1;
}

async function showFrame(index) {
  $("frame").value = index;
  const loaded = await loadFrame(data.frames.find((one) => one.index === index));
  if (Number($("frame").value) !== index) return; // Another was chosen meanwhile.
  const old = frame;
  viewer.frame = frame = loaded;
  drawing.showOn(frame);
  if (String(old?.channels) !== String(frame.channels)) listChannels();
  if (old?.width !== frame.width || old?.height !== frame.height) viewer.fit();
  paint();
  showDrawing();
}

function showOverlay(shown) {
  $("overlay").checked = shown;
  $("legend").hidden = !shown;
  if (frame) viewer.redraw();
}

function showLegend() {
  const entries = Object.keys(LEGEND).filter((name) => drawing.namesInUse.has(name)).map((name) => {
    const swatch = element("i", {});
    swatch.style.background = `rgb(${[0, 8, 16].map((shift) => (LEGEND[name] >> shift) & 255)})`;
    return element("span", {}, swatch, name);
  });
  $("legend").replaceChildren(...entries);
}

function showReadout() {
  const [x, y] = [frame.columns[pointer?.column], frame.rows[pointer?.row]];
  if (x === undefined || y === undefined) {
    $("readout").textContent = "Point at the picture, or focus it and use the arrow keys, to read its samples.";
    return;
  }
  const cell = pointer.row * frame.across + pointer.column;
  const all = [...frame.channels.keys()];
  const channels = all.length <= 5 ? all : shownOf(all);
  const name = (channel) => (all.length > 1 ? `${frame.channels[channel]}=` : "");
  const values = (planes, text) => channels.filter((one) => planes[one]).map((one) => name(one) + text(planes[one], cell)).join(" ");
  const [before, after] = frame.samples.map((planes) => values(planes, sampleText));
  const parts = isRepair ? [`before ${before}`, `after ${after}`] : [`value ${before}`];
  if (frame.errors && isFilled(frame.state[cell])) parts.push(`error ${values(frame.errors, (plane) => rounded(plane[cell], 3))}`);
  $("readout").textContent = `x ${x}  y ${y}  ${drawing.nameAt(pointer) ?? "known"}\n${parts.join("   ")}`;
}

$("frame").append(...data.frames.map(({ index, isDamaged }) => new Option(index + (isDamaged ? "" : ", no gaps"), index)));
$("frame").parentElement.hidden = data.report.frames === 1;
if (!data.frames[0].errors) $("view").querySelector("[value=uncertainty]").remove();
if (!isRepair) $("view").replaceChildren(new Option("Input", "before"));
$("view").parentElement.hidden = !isRepair;

$("zoom-in").onclick = () => viewer.zoom(2);
$("zoom-out").onclick = () => viewer.zoom(1 / 2);
$("fit").onclick = () => viewer.fit();
$("split").oninput = () => viewer.redraw();
$("overlay").onchange = () => showOverlay($("overlay").checked);
$("frame").onchange = () => showFrame(Number($("frame").value));
$("channel").onchange = $("view").onchange = $("curve").onchange = $("black").oninput = $("white").oninput = paint;
$("stretch-view").onclick = () => setLevels(measuredLevels(USUAL_STRETCH, viewer.visible));
$("stretch-all").onclick = () => setLevels(measuredLevels([0, 1], wholeOf(frame)));
$("stretch-reset").onclick = () => {
  $("curve").value = "linear";
  setLevels(null);
};
