// The list of findings, each of which leads to its place and frame.

const CLOSEST_CELL = 16; // The most that choosing a finding enlarges a cell, in CSS pixels.
const findings = data.report.damage ?? [];

const isIn = (finding, { index }) => finding.frames.some(([first, last]) => first <= index && index <= last);
const boxOf = ({ box: [left, top, width, height] }) => pixelsOf(frame, cellsOf(frame, { left, top, right: left + width, bottom: top + height }));

function findingOutline() {
  const finding = findings[$("findings").value];
  return finding && isIn(finding, frame) && { box: boxOf(finding), colour: "#ffe14d", margin: 12 };
}

function placeText({ box: [x, y, width, height] }) {
  const lines = (noun, first, count) => (count === 1 ? `${noun} ${first}` : `${noun}s ${first}–${first + count - 1}`);
  const [isWide, isHigh] = [width === data.report.width, height === data.report.height];
  if (isWide) return isHigh ? "everywhere" : lines("row", y, height);
  return isHigh ? lines("column", x, width) : `${width}×${height} at ${x}, ${y}`;
}

function framesText({ frames }) {
  const runs = frames.slice(0, 3).map(([first, last]) => (first === last ? first : `${first}–${last}`));
  return data.report.frames > 1 ? `, frame ${runs.join(", ")}${frames.length > 3 ? " and more" : ""}` : "";
}

function findingOption(finding, index) {
  const outcome = finding.repaired ? "" : `; left alone${finding.reason ? `: ${finding.reason}` : ""}`;
  const option = new Option(`${finding.kind}: ${placeText(finding)}${framesText(finding)}${outcome}`, index);
  option.classList.toggle("spared", !finding.repaired);
  option.disabled = !data.frames.some((one) => isIn(finding, one));
  return option;
}

async function showFinding() {
  const finding = findings[$("findings").value];
  if (!finding) return;
  if (!isIn(finding, frame)) await showFrame(data.frames.find((one) => isIn(finding, one)).index);
  if ($("view").value === "split") { // The divider would run through the finding.
    $("view").value = "pair";
    paint();
  }
  // Near enough to see a line's thickness, though its ends may then be out of view.
  const box = boxOf(finding);
  const thickness = Math.min(box.right - box.left, box.bottom - box.top);
  viewer.show(box, Math.min(Math.min(viewer.width, viewer.height) / 1.5 / thickness, CLOSEST_CELL / frame.step));
  point(viewer.cellAt());
  canvas.scrollIntoView({ block: "nearest" });
}

const findingOptions = findings.map(findingOption).sort((one, other) => one.disabled - other.disabled);
const sparedCount = findings.filter((one) => !one.repaired).length;
$("findings").append(...findingOptions);
$("findings").size = clamp(findings.length + sparedCount, 2, 7);
$("findings").hidden = $("previous-finding").hidden = $("next-finding").hidden = !findings.length;
$("findings").onchange = $("findings").onclick = showFinding;
$("previous-finding").onclick = () => stepThrough($("findings"), -1);
$("next-finding").onclick = () => stepThrough($("findings"), 1);
if (!findings.length) $("findings-note").textContent = "None. A mask that you name or draw shows under “Mask”.";
else $("findings-title").append(`: ${findings.length}${sparedCount ? `, of which ${sparedCount} left alone` : ""}`);
if (findingOptions.some((option) => option.disabled)) {
  $("findings-note").textContent = "Those in grey lie in frames that this page does not hold. To see some, name them with --frames in “trnnm mask”.";
}
