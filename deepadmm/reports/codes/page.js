"use strict";
// Labels enter the page only as text nodes, so that none is ever read as markup.
const PER_PAGE = 48;
const DEAD = -1;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { labels, firings, starts, codes, edges, rowCount } = data;
const hasContext = Boolean(labels && labels.before);
const foldedTexts = labels ? labels.texts.map((text) => text.toLowerCase()) : [];
const count = (number) => number.toLocaleString("en");
const percent = (share) => `${Number((100 * share).toPrecision(3))}%`;
const view = { atoms: [], page: 0, bin: null, isFound: () => false };

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// Return a label's text, with a visible sign for each character that would not show.
function visible(text, isOwn) {
  const sign = (name) => element("span", "sign", name);
  if (isOwn && /^ *$/.test(text)) return [sign("␣".repeat(text.length) || "(empty)")];
  const names = { "\n": "↵", "\t": "⇥", "\r": "\\r" };
  const code = (part) => `‹U+${part.codePointAt(0).toString(16).toUpperCase().padStart(4, "0")}›`;
  const parts = text.split(/([\p{Cc}\p{Cs}\u200b\u2028-\u202e\u2066-\u2069\ufeff])/u);
  return parts.map((part, index) => (index % 2 ? sign(names[part] || code(part)) : part));
}

// Return the first and the last place in labels.ids of an example.
function span(example, withContext) {
  const at = labels.at[example];
  return withContext ? [at - labels.before[example], at + labels.after[example]] : [at, at];
}

function peak(atom) {
  return firings[atom] ? Math.abs(codes[starts[atom]]) : 0;
}

function textCell(atom, example) {
  const cell = element("td", "text");
  if (!labels) return cell;
  const [first, last] = span(example, hasContext);
  for (let place = first; place <= last; place++) {
    const isOwn = place === labels.at[example];
    const text = labels.texts[labels.ids[place]];
    const token = element(isOwn ? "mark" : "span", "", ...visible(text, isOwn));
    if (isOwn) {
      token.classList.toggle("negative", codes[example] < 0);
      token.style.setProperty("--strength", 0.1 + (0.45 * Math.abs(codes[example])) / peak(atom));
    }
    if (isOwn || byId("neighbours").checked) token.classList.toggle("found", view.isFound(place));
    cell.append(token);
  }
  return cell;
}

function card(atom) {
  const fired = firings[atom];
  const rate = `fires in ${percent(fired / rowCount)} of rows (${count(fired)})`;
  const table = element("table", "");
  for (let example = starts[atom]; example < starts[atom + 1]; example++) {
    const code = element("td", "number", codes[example].toPrecision(4));
    const row = element("td", "number quiet", `row ${data.rows[example]}`);
    table.append(element("tr", "", code, row, textCell(atom, example)));
  }
  const title = element("h3", "", `Atom ${atom} `, element("span", "quiet", fired ? rate : "dead"));
  return element("article", "", title, table);
}

function draw() {
  const first = view.page * PER_PAGE;
  const shown = view.atoms.slice(first, first + PER_PAGE);
  byId("atoms").replaceChildren(...shown.map(card));
  byId("status").textContent = shown.length
    ? `${count(first + 1)}–${count(first + shown.length)} of ${count(view.atoms.length)}`
    : "No atom matches";
  byId("previous").disabled = view.page === 0;
  byId("next").disabled = first + PER_PAGE >= view.atoms.length;
}

// Return how many of an atom's examples hold the text that is searched for.
function matches(atom, query) {
  const withContext = hasContext && byId("neighbours").checked;
  const gap = byId("atoms").classList.contains("words") ? " " : "";
  let found = 0;
  for (let example = starts[atom]; example < starts[atom + 1]; example++) {
    const [first, last] = span(example, withContext);
    let text = foldedTexts[labels.ids[first]];
    for (let place = first + 1; place <= last; place++) text += gap + foldedTexts[labels.ids[place]];
    found += text.includes(query);
  }
  return found;
}

function isInBin(atom) {
  if (view.bin === null) return true;
  if (view.bin === DEAD) return firings[atom] === 0;
  const rate = firings[atom] / rowCount;
  return edges[view.bin] < rate && rate <= edges[view.bin + 1];
}

function select() {
  const query = byId("search").value.toLowerCase().replaceAll("↵", "\n").replaceAll("⇥", "\t");
  const number = (labels ? /^#(\d+)$/ : /^#?(\d+)$/).exec(query.trim());
  const isText = Boolean(query) && !number;
  const found = firings.map((_, atom) => {
    if (number) return Number(atom === Number(number[1]));
    return Number(isInBin(atom) && (!query || (labels ? matches(atom, query) : 0)));
  });
  const key = {
    number: (atom) => -found[atom],
    frequent: (atom) => -firings[atom],
    rare: (atom) => firings[atom] || rowCount + 1,
    strong: (atom) => -peak(atom),
  }[byId("order").value];
  byId("order").options[0].text = isText ? "Most matches first" : "By number";
  view.atoms = [...found.keys()].filter((atom) => found[atom]).sort((a, b) => key(a) - key(b));
  view.isFound = (place) => isText && foldedTexts[labels.ids[place]].includes(query);
  view.page = 0;
  draw();
}

function drawHistogram() {
  const heights = [firings.filter((fired) => !fired).length, ...data.bins];
  const bars = heights.map((atoms, index) => {
    const bar = element("i", "");
    bar.style.height = `${(6 * atoms) / Math.max(...heights)}rem`;
    const name = element("span", "quiet", index ? percent(edges[index]) : "dead");
    const button = element("button", "", element("span", "", count(atoms)), bar, name);
    button.addEventListener("click", () => {
      view.bin = view.bin === index - 1 ? null : index - 1;
      bars.forEach((each, at) => each.setAttribute("aria-pressed", view.bin === at - 1));
      select();
    });
    return button;
  });
  byId("histogram").replaceChildren(...bars);
}

function turn(pages) {
  view.page += pages;
  draw();
  byId("atoms").scrollIntoView();
}

// An address that ends in #12 opens at atom 12, and one that ends in #q=cat searches for "cat".
function followAddress() {
  const text = new URLSearchParams(location.hash.slice(1)).get("q");
  if (text !== null || /^#\d+$/.test(location.hash)) byId("search").value = text ?? location.hash;
  select();
}

if (labels) {
  // A tokenizer's tokens carry their own spaces. Other labels need a gap between them.
  const spaced = labels.texts.filter((text) => /^\s|\s$/.test(text)).length;
  const isLong = labels.texts.some((text) => text.length > 60);
  byId("atoms").classList.toggle("words", 20 * spaced < labels.texts.length);
  byId("atoms").classList.toggle("wide", hasContext || isLong);
} else {
  byId("search").placeholder = "Type an atom's number";
}
byId("neighbours-option").hidden = !hasContext;
for (const id of ["neighbours", "order"]) byId(id).addEventListener("input", select);
let typing;
byId("search").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(select, 150);
});
byId("previous").addEventListener("click", () => turn(-1));
byId("next").addEventListener("click", () => turn(1));
window.addEventListener("hashchange", followAddress);
drawHistogram();
followAddress();
