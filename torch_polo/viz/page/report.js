"use strict";

const table = document.getElementById("predictions");
const search = document.getElementById("search");
const inPaths = document.getElementById("in-paths");
const hideKnown = document.getElementById("hide-known");
const openAll = document.getElementById("open-all");
const collator = new Intl.Collator("en", { numeric: true, sensitivity: "base" });

const fold = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const textOf = (elements) => fold([...elements].map((element) => element.textContent).join("\n"));

const rows = [...table.tBodies].map((body) => ({
  body,
  cells: body.rows[0].cells,
  names: textOf([...body.rows[0].cells].slice(2, 5)),
  paths: textOf(body.querySelector("template").content.querySelectorAll(".path, .words, .key-nodes li")),
}));

function filter() {
  const words = fold(search.value).split(/\s+/).filter(Boolean);
  let shown = 0;
  for (const { body, names, paths } of rows) {
    const found = (word) => names.includes(word) || (inPaths.checked && paths.includes(word));
    body.hidden = !words.every(found) || (hideKnown.checked && body.matches(".known, .held-out"));
    if (!body.hidden) shown += 1;
  }
  document.getElementById("count").value = `Showing ${shown} of ${rows.length}`;
  document.getElementById("empty").hidden = shown > 0;
}

function sort(header) {
  const flipped = { ascending: "descending", descending: "ascending" };
  const order = flipped[header.getAttribute("aria-sort")] ?? header.dataset.first ?? "ascending";
  for (const other of header.parentNode.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", order);

  const key = ({ cells }) => cells[header.cellIndex].dataset.key ?? cells[header.cellIndex].textContent;
  const compare = header.classList.contains("number") ? (a, b) => a - b : collator.compare;
  const sign = order === "ascending" ? 1 : -1;
  rows.sort((a, b) => sign * compare(key(a), key(b)));
  for (const { body } of rows) table.append(body);
}

// Pointing at a term of the evidence, or tabbing to it, picks out its paths in the drawing.
function linkTerms(details) {
  const shapes = details.querySelectorAll(".node, .edge");
  const pick = (term) => {
    for (const shape of shapes) {
      const terms = (shape.dataset.terms ?? "").split(" ");
      shape.classList.toggle("faded", term !== null && !terms.includes(term));
    }
  };
  for (const line of details.querySelectorAll("[data-term]")) {
    line.tabIndex = 0;
    for (const event of ["mouseenter", "focus"]) line.addEventListener(event, () => pick(line.dataset.term));
    for (const event of ["mouseleave", "blur"]) line.addEventListener(event, () => pick(null));
  }
}

const isOpen = (body) => body.classList.contains("open");
const visible = () => rows.map(({ body }) => body).filter((body) => !body.hidden);

function toggle(body) {
  const open = body.classList.toggle("open");
  body.querySelector("button").setAttribute("aria-expanded", open);
  if (open) {
    body.append(body.querySelector("template").content.cloneNode(true));
    linkTerms(body.rows[1]);
    fitSpan(body);
  } else {
    body.rows[1].remove();
  }
}

// Narrow pages hide columns, and a cell that spanned those too would add empty ones.
function fitSpan(body) {
  const headings = [...table.tHead.rows[0].cells];
  body.rows[1].cells[0].colSpan = headings.filter((cell) => getComputedStyle(cell).display !== "none").length;
}
addEventListener("resize", () => visible().filter(isOpen).forEach(fitSpan));

openAll.addEventListener("click", () => {
  const open = openAll.textContent === "Open all";
  visible().filter((body) => isOpen(body) !== open).forEach(toggle);
  openAll.textContent = open ? "Close all" : "Open all";
});

// Paper cannot be clicked: if no row is open, the first ones are printed open, in brief.
const PRINTED_OPEN = 20;
let openedForPrint = [];
addEventListener("beforeprint", () => {
  if (visible().some(isOpen)) return;
  openedForPrint = visible().slice(0, PRINTED_OPEN);
  openedForPrint.forEach(toggle);
  table.classList.add("brief");
});
addEventListener("afterprint", () => {
  openedForPrint.splice(0).forEach(toggle);
  table.classList.remove("brief");
});

for (const { body } of rows) {
  body.rows[0].addEventListener("click", (event) => {
    if (event.target.closest("a")) return;
    // Selecting a name to copy it ends in a click too.
    if (event.target.closest("button") || !String(getSelection())) toggle(body);
  });
}
for (const header of table.tHead.querySelectorAll("th")) header.addEventListener("click", () => sort(header));
for (const control of [search, inPaths, hideKnown]) control.addEventListener("input", filter);
filter();
