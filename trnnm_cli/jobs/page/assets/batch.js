// The page for a batch.

function card({ report, thumbnails, command }) {
  const article = element("article", { className: report.status }, element("h3", {}, report.input));
  const pictures = thumbnails.map((jpeg, index) => {
    const state = thumbnails.length > 1 ? ["Before", "After"][index] : "Unchanged";
    const picture = element("img", { src: `data:image/jpeg;base64,${jpeg}`, alt: `${state}: ${report.input}` });
    return element("figure", {}, picture, element("figcaption", {}, state));
  });
  if (pictures.length) article.append(element("div", { className: "pair" }, ...pictures));
  if (report.error) article.append(element("p", {}, report.error));
  article.append(element("dl", {}, ...figures(report)));
  article.append(element("ul", { className: "notes warning" }, ...listItems(report.warnings)));
  if (command) {
    const summary = element("summary", {}, "Look closer, or draw a mask");
    const effect = `This repeats the repair and writes ${report.output} again. Then open ${report.output}.html.`;
    article.append(element("details", {}, summary, element("p", {}, effect), commandBox(command.map(quoted))));
  }
  return article;
}

const TITLES = {
  failed: "Failed",
  restored: "Restored, the worst first",
  unchanged: "Unchanged",
  skipped: "Skipped, since the output was there",
};

const finished = data.groups.reduce((sum, group) => sum + group.count, 0);
const inputs = (finished < data.planned ? `Interrupted after ${finished.toLocaleString("en")} of ` : "") + counted(data.planned, "input");
$("name").textContent = inputs;
document.title = `${inputs} – trnnm`;
for (const [index, { outcome, count, cards }] of data.groups.entries()) {
  $("outcomes").append(element("a", { href: `#group-${index}` }, `${count.toLocaleString("en")} ${outcome}`));
  const section = element("section", { id: `group-${index}` }, element("h2", {}, TITLES[outcome]));
  if (cards.length < count) {
    section.append(element("p", {}, `These are the first ${cards.length} of ${counted(count, "input")}; --report lists all.`));
  }
  section.append(element("div", { className: "cards" }, ...cards.map(card)));
  $("groups").append(section);
}
