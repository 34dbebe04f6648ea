// Starts the page for one input.

const { report } = data;
const length = report.frames > 1 ? `, ${counted(report.frames, "frame")}` : "";
document.title = `${data.name} – trnnm`;
$("name").textContent = data.name;
$("size").textContent = `${report.width}×${report.height}, ${data.frames[0].samples.type}${length}`;
$("figures").append(...figures(report));
$("warnings").append(...listItems(report.warnings));
$("cautions").append(...listItems(data.cautions));
$("left-out").append(...listItems(data.leftOut));
$("bounds").hidden = !data.leftOut.length;

chooseTool("pan");
showOverlay(!isRepair);
await showFrame(data.firstShown);
document.querySelector("main").removeAttribute("aria-busy");
