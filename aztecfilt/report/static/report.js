// Joins the three panes, which share one chosen source and one band.

const data = JSON.parse(byId("data").textContent);
const catalog = new Catalog(data.entries);
const flagGuide = new FlagGuide(catalog);
const card = new Card(catalog, new Cutouts(data.cutouts, catalog), flagGuide);

// A band's number, or null for all bands at once. The buttons come first, since the map takes the
// room that they leave.
const bandChoices = catalog.isJoint ? [null, ...catalog.bands.keys()] : [0];
const bandButtons = bandChoices.map(bandButton);
byId("bands").append(...(catalog.isJoint ? bandButtons : ["The filtered map"]));

const map = new SkyMap(data.map, catalog, choose);
const table = new SourceTable(catalog, choose, showEntries);
let chosen = null;
let shownBand = null;

function bandButton(number) {
  const band = catalog.bands[number];
  const title = band ? band.label : "At each place, the sharpest band that covers it";
  return button(band ? band.name : "All", () => showBand(number), { title, tabindex: -1 });
}

function choose(entry) {
  chosen = entry;
  table.choose(entry);
  map.choose(entry);
  card.show(entry);
}

function showEntries(entries) {
  map.showEntries(entries);
  // An id that was typed goes before the names that happen to hold its digits.
  const typed = byId("search").value.trim();
  const named = entries.find((entry) => catalog.cell("id", entry) === typed);
  choose(named ?? (entries.includes(chosen) ? chosen : entries[0]) ?? null);
}

function showBand(number) {
  shownBand = number;
  bandButtons.forEach((each, place) => {
    each.setAttribute("aria-pressed", bandChoices[place] === number);
  });
  map.showBand(number);
  table.showBand(catalog.bands[number] ?? null);
}

function stepBand(step) {
  const place = bandChoices.indexOf(shownBand) + step;
  showBand(bandChoices.at(place % bandChoices.length));
}

function stepSource(rows) {
  choose(table.neighbour(rows));
}

function clearSearch() {
  byId("search").value = "";
  table.list();
  table.box.focus();
}

const openFlags = () => flagGuide.open(catalog.flags[chosen]);
const openKeys = () => byId("key-guide").showModal();

byId("whole").addEventListener("click", () => map.showWhole());
byId("zoom-to").addEventListener("click", () => map.zoomToChosen());
byId("open-flags").addEventListener("click", openFlags);
byId("open-keys").addEventListener("click", openKeys);

bindKeys([
  {
    label: "↑ ↓",
    meaning: "Choose the previous or the next source",
    actions: { ArrowUp: () => stepSource(-1), ArrowDown: () => stepSource(1) },
  },
  {
    label: "Page Up, Page Down, Home, End",
    meaning: "Move further through the table",
    actions: {
      PageUp: () => stepSource(-table.rowsInView),
      PageDown: () => stepSource(table.rowsInView),
      Home: () => stepSource(-Infinity),
      End: () => stepSource(Infinity),
    },
  },
  {
    label: "← →",
    meaning: "Change the band",
    actions: { ArrowLeft: () => stepBand(-1), ArrowRight: () => stepBand(1) },
  },
  {
    label: "/",
    meaning: "Search. Enter keeps the search, and Esc clears it.",
    actions: {
      "/": () => byId("search").select(),
      Enter: () => table.box.focus(),
      Escape: clearSearch,
    },
  },
  {
    label: "s",
    meaning: "Keep only the secure sources, or all again",
    actions: { s: () => byId("secure").click() },
  },
  {
    label: "+ −",
    meaning: "Zoom in or out",
    actions: { "+": () => map.zoomBy(1), "=": () => map.zoomBy(1), "-": () => map.zoomBy(-1) },
  },
  {
    label: "Shift and an arrow",
    meaning: "Pan the map",
    actions: {
      "Shift+ArrowLeft": () => map.panBy(-1, 0),
      "Shift+ArrowRight": () => map.panBy(1, 0),
      "Shift+ArrowUp": () => map.panBy(0, -1),
      "Shift+ArrowDown": () => map.panBy(0, 1),
    },
  },
  { label: "z", meaning: "Zoom to the chosen source", actions: { z: () => map.zoomToChosen() } },
  { label: "w", meaning: "Show the whole map", actions: { w: () => map.showWhole() } },
  {
    label: "c",
    meaning: "Copy the chosen source's position",
    actions: { c: () => chosen !== null && byId("position").querySelector("button").click() },
  },
  {
    label: "n",
    meaning: "Show all its numbers, or hide them",
    actions: { n: () => byId("card").querySelector("summary").click() },
  },
  { label: "f", meaning: "Explain its flags, or any other number", actions: { f: openFlags } },
  { label: "?", meaning: "Show this list", actions: { "?": openKeys } },
]);

showBand(bandChoices[0]);
followMove(data.origin);
