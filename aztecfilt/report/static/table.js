// The short table, with its search and filters. Only the rows in view exist, so any number is quick.

const ROW_HEIGHT = 22; // as in report.css
const SPARE_ROWS = 10; // on each side of the view

class SourceTable {
  /** `onChoose(entry)` is called for a click, and `onList(entries)` when the rows change. */
  constructor(catalog, onChoose, onList) {
    this.catalog = catalog;
    this.onList = onList;
    this.box = byId("rows");
    this.body = this.box.querySelector("tbody");
    this.listed = [];
    this.chosen = null;
    this.band = null;
    this.order = { key: "id", sign: 1 };
    this.hasOneUnit = new Set(catalog.bands.map((band) => band.unit)).size === 1;
    this.flagFilters = flagFilters(catalog);
    byId("flag-filter").append(...this.flagFilters.map(({ label }) => new Option(label)));
    this.fitColumns();

    for (const id of ["search", "flag-filter", "secure"]) {
      byId(id).addEventListener(id === "search" ? "input" : "change", () => this.list());
    }
    sortOnClick(this.box, (heading, sign) => {
      this.order = { key: heading.dataset.key, sign };
      this.list();
      this.box.scrollTop = 0;
    });
    this.body.addEventListener("click", (event) => {
      const row = event.target.closest("[data-entry]");
      if (row) onChoose(Number(row.dataset.entry));
    });
    this.box.addEventListener("scroll", () => this.draw());
    new ResizeObserver(() => this.choose(this.chosen)).observe(this.box);
  }

  /** From the longest texts, since columns that followed the rows in view would jump. */
  fitColumns() {
    const { bands, byName, isJoint } = this.catalog;
    const longest = (texts) => texts.reduce((most, text) => Math.max(most, text.length), 0);
    const tags = isJoint ? 1 + longest(bands.map((band) => this.tagOf(band))) : 0;
    const lengths = {
      id: Math.max(3, longest(byName.get("id").cells)),
      name: Math.max(8, longest(byName.get("name").cells)),
      flux: Math.max(15, tags + longest(bands.flatMap((band) => band.text))),
    };
    for (const [key, length] of Object.entries(lengths)) {
      this.box.style.setProperty(`--${key}-length`, length);
    }
  }

  /** For null, each row has the flux of its own best band. */
  showBand(band) {
    this.band = band;
    const unit = band || this.hasOneUnit ? (band ?? this.catalog.bands[0]).unit : "";
    const words = band ? band.label || "Flux" : "Best band";
    byId("flux-heading").textContent = unit ? `${words} [${unit}]` : words;
    this.list();
  }

  list() {
    const matches = this.catalog.matcher(byId("search").value);
    const { accepts } = this.flagFilters[byId("flag-filter").selectedIndex];
    const onlySecure = byId("secure").checked;
    const { entries, flags, secure, count } = this.catalog;
    const kept = entries.filter(
      (entry) => matches(entry) && accepts(flags[entry]) && (secure[entry] || !onlySecure),
    );
    this.listed = sortedBy(kept, (entry) => this.sortKey(entry), this.order.sign);
    byId("shown").textContent = `${kept.length} of ${count} shown`;
    this.onList(this.listed);
  }

  sortKey(entry) {
    switch (this.order.key) {
      case "name":
        return this.catalog.cell("name", entry);
      case "flux":
        return this.bandOf(entry).flux[entry];
      case "notes":
        return this.notesOf(entry) || null;
      default:
        return Number(this.catalog.cell(this.order.key, entry));
    }
  }

  choose(entry) {
    this.chosen = entry;
    this.draw(); // so that the box has its full height before it is scrolled
    // The heading covers the first row's worth of the view.
    const top = ROW_HEIGHT * Math.max(0, this.listed.indexOf(entry));
    const lowest = top + 2 * ROW_HEIGHT - this.box.clientHeight;
    this.box.scrollTop = Math.min(top, Math.max(this.box.scrollTop, lowest));
    this.draw();
  }

  /** The entry so many rows below the chosen one, or the last that there is. */
  neighbour(rows) {
    const place = this.listed.indexOf(this.chosen) + rows;
    return this.listed[Math.max(0, Math.min(place, this.listed.length - 1))] ?? null;
  }

  get rowsInView() {
    return Math.floor(this.box.clientHeight / ROW_HEIGHT) - 1;
  }

  draw() {
    const count = this.listed.length;
    const top = Math.min(Math.floor(this.box.scrollTop / ROW_HEIGHT), count);
    const first = Math.max(0, top - SPARE_ROWS);
    const end = Math.min(count, top + this.rowsInView + SPARE_ROWS);
    const spacer = (rows) => element("tr", { style: `height: ${rows * ROW_HEIGHT}px` });
    const rows = this.listed.slice(first, end).map((entry) => this.rowOf(entry));
    this.body.replaceChildren(spacer(first), ...rows, spacer(count - end));
  }

  rowOf(entry) {
    const band = this.bandOf(entry);
    const tag = this.band ? "" : element("small", {}, this.tagOf(band));
    const notes = this.notesOf(entry);
    const hasFlags = this.catalog.notableFlagsIn(this.catalog.flags[entry]).length > 0;
    return element(
      "tr",
      { "data-entry": entry, "aria-selected": entry === this.chosen },
      element("td", { class: "number" }, this.catalog.cell("id", entry)),
      element("td", {}, this.catalog.cell("name", entry)),
      element("td", { class: "number" }, this.catalog.cell("snr", entry)),
      element("td", { class: "number" }, band.text[entry], tag),
      element("td", { class: hasFlags ? "caution" : "muted", title: notes }, notes),
    );
  }

  bandOf(entry) {
    return this.band ?? this.catalog.bestBand(entry);
  }

  tagOf(band) {
    return this.hasOneUnit ? ` ${band.label}` : ` ${band.unit}, ${band.label}`;
  }

  notesOf(entry) {
    const words = this.catalog.notableFlagsIn(this.catalog.flags[entry]).map((flag) => flag.words);
    if (!this.catalog.secure[entry]) words.push("may be noise");
    return words.join(", ");
  }
}

/** The choices of the menu, each with its test of an entry's flags. */
function flagFilters(catalog) {
  const counted = (label, accepts) => {
    const count = catalog.flags.filter(accepts).length;
    return { label: `${label} (${count})`, accepts };
  };
  const present = catalog.flagMeanings.filter(({ bit }) => catalog.flags.some((sum) => sum & bit));
  return [
    { label: "Any flags", accepts: () => true },
    counted("No flag but blended", (sum) => !(sum & ~catalog.bit.BLENDED)),
    ...present.map(({ bit, words }) => counted(`Only: ${words}`, (sum) => sum & bit)),
    ...present.map(({ bit, words }) => counted(`Without: ${words}`, (sum) => !(sum & bit))),
  ];
}
