// A click on a heading sorts its table, and a second one reverses it. Empty cells stay last.
const words = new Intl.Collator("en", { numeric: true });
const number = (text) => Number(text.replaceAll(",", "").replace("∞", "Infinity"));

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const isNumber = heading.classList.contains("n");
    const compare = isNumber ? (a, b) => number(a) - number(b) || 0 : words.compare;
    const body = heading.closest("table").tBodies[0];
    const rows = [...body.rows].map((row) => [row.cells[heading.cellIndex].textContent, row]);
    rows.sort(([a], [b]) => (a === "" || b === "" ? (a === "") - (b === "") : sign * compare(a, b)));
    body.append(...rows.map(([, row]) => row));
    for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}
