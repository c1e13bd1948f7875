// The gallery of members. Strangers' text reaches the page only through textContent.
"use strict";
const PAGE = 60; // images that are added at a time
const data = JSON.parse(document.getElementById("members-data").textContent);
const byId = (id) => document.getElementById(id);
const grid = byId("member-grid");
const storageKey = `mendata review ${data.run}`;
const decisions = JSON.parse(localStorage.getItem(storageKey) || "{}"); // by place in data.images
const filters = ["group", "supplier", "fate"];
let chosen = [];

function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

function decide(card, decision) {
  const at = card.dataset.at;
  if (decision) decisions[at] = decision;
  else delete decisions[at];
  localStorage.setItem(storageKey, JSON.stringify(decisions));
  showDecision(card);
  showCounts();
}

function showDecision(card) {
  const decision = decisions[card.dataset.at] || "";
  const isClass = decision.startsWith("class:");
  card.dataset.decision = isClass ? "relabel" : decision;
  for (const button of card.querySelectorAll("button")) {
    button.setAttribute("aria-pressed", button.value === decision);
  }
  const field = card.querySelector("input");
  if (field) field.value = isClass ? decision.slice("class:".length) : "";
}

function showCounts() {
  const count = Object.keys(decisions).length;
  byId("save").disabled = !count;
  byId("save").textContent = `Save ${count} decision${count === 1 ? "" : "s"} as review.csv`;
  byId("shown").textContent = `Showing ${grid.children.length} of ${chosen.length}.`;
  byId("more").hidden = grid.children.length === chosen.length;
}

function cardOf(at) {
  const image = data.images[at];
  const card = element("figure", "", { className: "card", tabIndex: 0 });
  card.dataset.at = at;
  const caption = element("figcaption", "");
  const fate = image.newLabel ? `relabelled ${image.newLabel}` : image.fate;
  caption.append(
    element("b", image.said || "(no label)", { title: image.said || "" }),
    element("span", `${image.group}, ${fate}`),
    element("span", image.path, { className: "path", title: image.path }),
    element("span", image.supplier),
  );
  const actions = element("div", "", { className: "actions" });
  for (const [value, text] of [["keep", "Keep"], ["drop", "Drop"]]) {
    const button = element("button", text, { value, tabIndex: -1 });
    button.onclick = () => decide(card, decisions[at] === value ? "" : value);
    actions.append(button);
  }
  if (data.classes.length) {
    const field = element("input", "", { placeholder: "New label", tabIndex: -1 });
    field.setAttribute("list", "class-names");
    field.setAttribute("aria-label", "New label");
    field.onchange = () => {
      if (data.classes.includes(field.value)) decide(card, `class:${field.value}`);
      else decide(card, field.value ? decisions[at] : "");
    };
    actions.append(field);
  }
  card.append(element("img", "", { src: image.src, alt: "" }), caption, actions);
  showDecision(card);
  return card;
}

function showMore() {
  const count = grid.children.length;
  grid.append(...chosen.slice(count, count + PAGE).map(cardOf));
  showCounts();
}

function filter() {
  const fits = (image) => filters.every((x) => ["", image[x]].includes(byId(`by-${x}`).value));
  chosen = [...data.images.keys()].filter((at) => fits(data.images[at]));
  grid.replaceChildren();
  showMore();
}

function moveOn(card) {
  if (!card.nextElementSibling) showMore();
  (card.nextElementSibling || card).focus();
}

grid.onkeydown = (event) => {
  const card = event.target.closest(".card");
  if (!card || event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.tagName === "INPUT") {
    if (event.key === "Enter") moveOn(card); // leaving the field takes its value
    return;
  }
  const action = {
    k: () => (decide(card, "keep"), moveOn(card)),
    d: () => (decide(card, "drop"), moveOn(card)),
    u: () => decide(card, ""),
    r: () => card.querySelector("input")?.focus(),
    arrowright: () => moveOn(card),
    arrowleft: () => card.previousElementSibling?.focus(),
  }[event.key.toLowerCase()];
  if (action) {
    event.preventDefault();
    action();
  }
};

function cell(text) {
  // A spreadsheet would run a cell that begins like a formula.
  const harmless = /^[=+\-@\t\r']/.test(text) ? `'${text}` : text;
  return `"${harmless.replaceAll('"', '""')}"`;
}

function asWritten(decision) {
  const name = decision.replace(/^class:/, "");
  return /^(keep$|drop$|class:|[=+\-@'])/i.test(name) ? decision : name;
}

byId("save").onclick = () => {
  const rows = Object.entries(decisions).map(([at, decision]) => {
    const image = data.images[at];
    return [image.path, asWritten(decision), data.sources[image.source]].map(cell).join(",");
  });
  const text = `\ufeff${["path,decision,source", ...rows].join("\r\n")}\r\n`;
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  element("a", "", { href, download: "review.csv" }).click();
};

byId("class-names").append(...data.classes.map((value) => element("option", "", { value })));
for (const name of filters) {
  const values = [...new Set(data.images.map((image) => image[name]))].filter(Boolean).sort();
  const select = byId(`by-${name}`);
  select.append(...values.map((value) => element("option", value, { value })));
  select.parentElement.hidden = !values.length;
  select.onchange = filter;
}
byId("more").onclick = showMore;
filter();
