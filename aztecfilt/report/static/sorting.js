// Tables that are sorted by a click on a heading.

/** Calls `sort(heading, sign)` at each click. The sign is 1 for ascending, and then -1. */
function sortOnClick(table, sort) {
  const headings = table.querySelectorAll("thead th");
  for (const heading of headings) {
    heading.addEventListener("click", () => {
      const wasAscending = heading.getAttribute("aria-sort") === "ascending";
      headings.forEach((each) => each.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", wasAscending ? "descending" : "ascending");
      sort(heading, wasAscending ? -1 : 1);
    });
  }
}

/** By a number or a text. Items whose key is null go last, whichever way the rest are sorted. */
function sortedBy(items, keyOf, sign) {
  const keyed = items.map((item) => ({ item, key: keyOf(item) }));
  keyed.sort((one, other) => {
    if (one.key === other.key) return 0;
    if (one.key === null) return 1;
    if (other.key === null) return -1;
    return one.key < other.key ? -sign : sign;
  });
  return keyed.map(({ item }) => item);
}
