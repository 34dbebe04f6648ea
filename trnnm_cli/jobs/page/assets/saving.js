// Saves the drawing, and shows the command that uses it. A file is named after its content, so the
// command stays right however a browser numbers a second download.

const FOLDER_KEY = "trnnm download folder";
let saved; // { lastEdit, files }, with a link for each file, by "marked" or "erased".

const hasUnsavedEdits = () => drawing.edits.length > 0 && drawing.edits.at(-1) !== saved?.lastEdit;

async function downloadLink(bitmap, label) {
  const { file, checksum } = await bitmap.png();
  const name = `${data.stem}.${label}.${checksum}.mask.png`;
  return element("a", { href: URL.createObjectURL(file), download: name }, name);
}

async function save() {
  const lastEdit = drawing.edits.at(-1);
  const layers = Object.entries({ marked: drawing.marked, erased: drawing.erased }).filter(([, bitmap]) => bitmap.count());
  const files = await Promise.all(layers.map(async ([label, bitmap]) => [label, await downloadLink(bitmap, label)]));
  for (const [, link] of files) link.click();
  saved = { lastEdit, files: Object.fromEntries(files) };
  showCommand();
  $("folder").scrollIntoView({ block: "nearest" });
}

/** A saved file's path, quoted for the shell. */
function savedPath({ download: name }) {
  const folder = $("folder").value.trim().replace(/([^/\\])$/, "$1/");
  if (!/^~[/\\]/.test(folder)) return quoted((folder.startsWith("-") ? "./" : "") + folder + name);
  const rest = folder.slice(2) + name;
  return data.shell === "posix" ? `~/${quoted(rest)}` : `(Join-Path $HOME ${quoted(rest)})`;
}

function commandWords({ marked, erased }) {
  const use = marked ? $("use").value : "fill";
  const words = data.commands[use].map(quoted);
  if (marked && use === "fill") words.push("--add-mask", savedPath(marked));
  if (marked && (use !== "fill" || data.isConfined)) words.push("--within", savedPath(marked));
  if (erased) words.push("--protect", savedPath(erased));
  return words;
}

/** The command is shown only while the saved files are what the page shows. */
function showCommand() {
  const hasEdits = drawing.edits.length > 0;
  const links = hasEdits && !hasUnsavedEdits() ? Object.values(saved.files) : [];
  $("save").disabled = !hasEdits;
  $("command").replaceChildren(...(links.length ? [commandBox(commandWords(saved.files))] : []));
  if (links.length) {
    const hint = links.length > 1 ? " If the browser held one back, click its name." : "";
    $("status").replaceChildren("Sent ", ...links.flatMap((link) => [" and ", link]).slice(1), ` to your downloads.${hint}`);
  } else if (hasUnsavedEdits()) {
    $("status").textContent = `${counted(drawing.marked.count(), "pixel")} marked, ${drawing.erased.count().toLocaleString("en")} erased. Save to get the command.`;
  } else {
    $("status").textContent = "Mark what the run missed, or erase what it should not fill.";
  }
}

/** Browsers may refuse storage to a file, and the folder is then forgotten. */
function withStorage(action) {
  try {
    return action(localStorage);
  } catch {
    return null;
  }
}

for (const option of [...$("use").options]) if (!data.commands[option.value]) option.remove();
$("use").onchange = () => {
  drawing.isSearchArea = $("use").value !== "fill";
  drawing.showOn(frame);
  showDrawing();
};
$("save").onclick = save;
$("folder").value = withStorage((storage) => storage.getItem(FOLDER_KEY)) ?? "";
$("folder").oninput = () => {
  withStorage((storage) => storage.setItem(FOLDER_KEY, $("folder").value));
  showCommand();
};
window.onbeforeunload = (event) => {
  if (hasUnsavedEdits()) event.preventDefault();
};
