// What both pages share. Text from files only ever goes into text nodes.

const data = JSON.parse(document.getElementById("data").textContent);
const $ = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const listItems = (texts) => texts.map((text) => element("li", {}, text));
const rounded = (value, digits) => String(Number(value.toPrecision(digits)));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const percent = (share) => (share > 0 && share < 1e-4 ? "under 0.01%" : `${rounded(share * 100, 3)}%`);

function evenedOut({ uneven, corrected, mean_correction: mean, largest_correction: largest }) {
  return `${uneven}: changed ${counted(corrected, "known sample")}, by ${rounded(mean, 3)} on average and ${rounded(largest, 3)} at most`;
}

/** A report's figures, as the terms and descriptions of a list. */
function figures(report) {
  const given = (key, words) => (report[key] == null ? null : words(report[key]));
  const scores = [
    given("rse", (rse) => `RSE ${rounded(rse, 4)}`),
    given("psnr", (psnr) => `PSNR ${psnr.toFixed(2)} dB`),
    given("ssim", (ssim) => `SSIM ${ssim.toFixed(4)}`),
  ];
  const estimate = given("estimated_rmse", (rmse) => `fills are about ${rounded(rmse, 2)} ${report.units ?? ""} off (RMSE); RSE ${rounded(report.estimated_rse, 2)}`);
  return Object.entries({
    Axes: report.axes,
    Found: report.found?.replace(/^Found |\.$/g, ""),
    Missing: given("missing_rate", percent),
    "Left alone": report.unfilled && `${percent(report.unfilled / report.samples)}, neither filled nor used`,
    Textured: report.textured && `${percent(report.textured / report.filled)} of the fill, which is plausible rather than measured`,
    "Evened out": given("corrected", (count) => (count ? evenedOut(report) : "nothing: found no uneven lines")),
    Measured: scores.filter(Boolean).join(", "),
    Estimate: report.filled && (estimate ?? given("estimate_note", (note) => `none: ${note}`)),
    Method: report.status === "ok" && [report.method, report.effort].filter(Boolean).join(", "),
    Output: given("output", (path) => path + (report.lossy ? " (lossy, which the pictures here do not show)" : "")),
  })
    .filter(([, text]) => text)
    .flatMap(([term, text]) => [element("dt", {}, term), element("dd", {}, text)]);
}

/** One word, for the shell of the system that made the page. */
function quoted(word) {
  if (data.shell === "powershell") {
    // A word that begins with a digit could be read as a number, such as 1e3 or 010.
    return /^[\w./\\][\w./\\:-]*$|^--[a-z-]+$/.test(word) && !/^\.?\d/.test(word) ? word : `'${word.replace(/['‘’‚‛]/g, "$&$&")}'`;
  }
  if (/^[\w%+,./:@-][\w%+,./:=@-]*$/.test(word)) return word;
  // Control characters, and bytes that are not UTF-8, which Python keeps as lone surrogates.
  if (!/[\x00-\x1f\x7f\udc80-\udcff]/u.test(word)) return `'${word.replaceAll("'", "'\\''")}'`;
  const escape = (character) => `\\${(character.charCodeAt(0) & 255).toString(8).padStart(3, "0")}`;
  return `$'${word.replace(/[\x00-\x1f\x7f\udc80-\udcff'\\!]/gu, escape)}'`;
}

/** A command, from words that are already quoted, with a button that copies it. */
function commandBox(words) {
  const code = element("code", {}, ...words.flatMap((word) => [" ", element("span", {}, word)]).slice(1));
  const copy = element("button", {}, "Copy");
  copy.onclick = async () => {
    getSelection().selectAllChildren(code);
    try {
      await navigator.clipboard.writeText(code.textContent);
      copy.textContent = "Copied";
    } catch {
      copy.textContent = "Press Ctrl+C";
    }
  };
  return element("div", { className: "command" }, code, copy);
}
