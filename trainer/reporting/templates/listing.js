"use strict";
const PAGE = 15;
const formatter = (options) => {
  const format = new Intl.NumberFormat("en-US", options);
  return (value) => format.format(value).replace("-", "\u2212");
};
const FORMS = {
  text: (value) => value,
  decimal: formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 }),
  count: formatter({ maximumFractionDigits: 0 }),
  percent: formatter({ style: "percent" }),
  change: formatter({ style: "percent", minimumFractionDigits: 1, signDisplay: "exceptZero" }),
};
const small = formatter({ minimumSignificantDigits: 2, maximumSignificantDigits: 2 });
FORMS.amount = (value) => (value !== 0 && Math.abs(value) < 0.1 ? small : FORMS.decimal)(value);
const collator = new Intl.Collator("en", { numeric: true });
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase();

function setUp(listing) {
  const find = (selector) => listing.querySelector(selector);
  const { columns, rows: cells, total } = JSON.parse(find("script").textContent);
  const isText = columns.map((column) => column.form === "text");
  const rows = cells.map((values) => ({ values, texts: values.filter((_, at) => isText[at]).map(folded) }));
  let found = rows;
  let first = 0;
  let sorted = false;

  function show() {
    const body = find("tbody");
    body.replaceChildren();
    for (const row of found.slice(first, first + PAGE)) {
      const line = body.insertRow();
      row.values.forEach((value, at) => {
        const cell = line.insertCell();
        cell.className = isText[at] ? "text" : "number";
        cell.classList.toggle("long", isText[at] && value.length > 28);
        cell.textContent = value === null ? "" : FORMS[columns[at].form](value);
      });
    }
    const last = Math.min(first + PAGE, found.length);
    const range = found.length ? `${FORMS.count(first + 1)}\u2013${FORMS.count(last)} of ${FORMS.count(found.length)}` : "No match";
    find("output").textContent = rows.length < total ? `${range}, sampled from ${FORMS.count(total)}` : range;
    find(".previous").disabled = first === 0;
    find(".next").disabled = last === found.length;
  }

  // Every word must occur. Until a column is sorted, a row whose id is the whole query comes first.
  function search() {
    const query = folded(find("input").value).trim();
    const words = query.split(/\s+/);
    found = rows.filter((row) => words.every((word) => row.texts.some((text) => text.includes(word))));
    if (query && !sorted) found.sort((one, other) => other.texts.includes(query) - one.texts.includes(query));
    first = 0;
    show();
  }

  function sort(heading, at) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const empty = (value) => value === null || value === "";
    const compare = isText[at] ? collator.compare : (one, other) => one - other;
    rows.sort(({ values: one }, { values: other }) => empty(one[at]) - empty(other[at]) || sign * compare(one[at], other[at]));
    sorted = true;
    search();
  }

  columns.forEach((column, at) => {
    const heading = find("thead tr").appendChild(document.createElement("th"));
    const button = heading.appendChild(document.createElement("button"));
    heading.className = isText[at] ? "text" : "number";
    heading.title = column.hint;
    button.textContent = column.title;
    heading.addEventListener("click", () => sort(heading, at));
  });
  for (const [selector, step] of [[".previous", -PAGE], [".next", PAGE]]) {
    find(selector).addEventListener("click", () => {
      first += step;
      show();
    });
  }
  find("input").addEventListener("input", search);
  show();
}

document.querySelectorAll(".listing").forEach(setUp);
