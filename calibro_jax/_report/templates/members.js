"use strict";
(() => {
  const part = (name) => document.getElementById(`members-${name}`);
  const { rows, page } = JSON.parse(part("data").textContent);
  const heads = [...part("table").querySelectorAll("th")];
  const words = new Intl.Collator("en", { numeric: true });
  const blank = (value) => value === null || value === "";
  let column = null, direction = 1, first = 0, shown = rows;

  function compare(left, right) {
    const a = left[column], b = right[column];
    if (blank(a) || blank(b)) return blank(a) - blank(b); // last, whichever the direction
    return direction * (typeof a === "number" && typeof b === "number" ? a - b : words.compare(a, b));
  }

  function draw() {
    const body = document.createElement("tbody");
    for (const row of shown.slice(first, first + page)) {
      const line = body.insertRow(), reason = row[row.length - 1];
      for (const value of row.slice(0, -1)) line.insertCell().textContent = value ?? "";
      if (reason) {
        line.className = "remarked";
        const cell = body.insertRow().insertCell();
        cell.colSpan = row.length - 1;
        cell.className = "reason";
        cell.textContent = reason;
      }
    }
    part("table").tBodies[0].replaceWith(body);
    const last = Math.min(first + page, shown.length);
    part("count").textContent = last ? `${first + 1} to ${last} of ${shown.length}` : "No member matches.";
    part("back").disabled = first === 0;
    part("next").disabled = last === shown.length;
  }

  function arrange() {
    const sought = part("find").value.trim().toLowerCase();
    shown = rows.filter((row) => row.some((v) => typeof v === "string" && v.toLowerCase().includes(sought)));
    if (column !== null) shown.sort(compare);
    heads.forEach((head, index) =>
      head.setAttribute("aria-sort", index !== column ? "none" : direction > 0 ? "ascending" : "descending"));
    first = 0;
    draw();
  }

  heads.forEach((head, index) => head.querySelector("button").addEventListener("click", () => {
    // A third click gives back the order that the page opened with.
    [column, direction] = column !== index ? [index, 1] : direction > 0 ? [index, -1] : [null, 1];
    arrange();
  }));
  part("find").addEventListener("input", arrange);
  part("back").addEventListener("click", () => { first -= page; draw(); });
  part("next").addEventListener("click", () => { first += page; draw(); });
  part("controls").hidden = false;
  draw();
})();
