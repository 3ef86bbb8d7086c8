// The card: all that the catalog says of the chosen source.

class Card {
  constructor(catalog, cutouts, flagGuide) {
    this.catalog = catalog;
    this.cutouts = cutouts;
    this.flagGuide = flagGuide;
    byId("spectrum").toggleAttribute("hidden", !catalog.isJoint);
  }

  show(entry) {
    byId("no-source").hidden = entry !== null;
    byId("card").hidden = entry === null;
    if (entry === null) return;
    const { catalog } = this;
    byId("chosen").textContent = `${catalog.cell("id", entry)}: ${catalog.cell("name", entry)}`;
    byId("standing").replaceChildren(...this.standing(entry));
    byId("position").replaceChildren(...positionForms(catalog, entry).map(positionRow));
    byId("fluxes").replaceChildren(...catalog.bands.map((band) => this.fluxRow(band, entry)));
    byId("flags").replaceChildren(...this.flagItems(entry));
    const known = catalog.columns.filter((column) => column.cells[entry]);
    byId("numbers").replaceChildren(...known.map((column) => this.numberRow(column, entry)));
    this.cutouts.show(entry);
    if (catalog.isJoint) drawSpectrum(catalog.bands, entry);
  }

  standing(entry) {
    const cell = (name) => this.catalog.cell(name, entry);
    const percent = Math.min(99, Math.round(100 * Number(cell("false_prob"))));
    const trust = this.catalog.secure[entry]
      ? element("b", {}, "Secure")
      : element("b", { class: "caution" }, `${percent}% chance of being noise`);
    const error = cell("pos_err") && ` Position ±${cell("pos_err")}″.`;
    return [trust, `. S/N ${cell("snr")}.${error}`];
  }

  fluxRow(band, entry) {
    const isCovered = band.flux[entry] !== null;
    const isDetected = isCovered && band.limit[entry] === null;
    const flux = isCovered ? `${band.text[entry]} ${band.unit}` : band.text[entry];
    return element(
      "tr",
      {},
      element("th", {}, band.label || "Flux"),
      element("td", { class: isDetected ? "number detected" : "number" }, flux),
      element("td", { class: "muted" }, this.fluxNotes(band, entry).join("; ")),
    );
  }

  /** What a total is made of, and the flags that one band has beyond the entry's own. */
  fluxNotes(band, entry) {
    const cell = (name) => this.catalog.cell(name + band.suffix, entry);
    const notes = [];
    if (band.asPoint[entry]) {
      const size = `${cell("size_major")}″ × ${cell("size_minor")}″`;
      notes.push("total", `size ${size}`, `as a point ${band.asPoint[entry]}`);
    }
    if (cell("flux_deboosted")) {
      notes.push(`deboosted ${Number(Number(cell("flux_deboosted")).toPrecision(3))}`);
    }
    const own = band.flags[entry] & ~this.catalog.flags[entry];
    return [...notes, ...this.catalog.notableFlagsIn(own).map((flag) => flag.words)];
  }

  flagItems(entry) {
    const sum = this.catalog.flags[entry];
    if (!sum) return [element("li", { class: "muted" }, "No flags.")];
    return this.catalog.flagsIn(sum).map((flag) => {
      const isCommon = flag.bit === this.catalog.bit.BLENDED;
      const words = flag.words[0].toUpperCase() + flag.words.slice(1);
      return element(
        "li",
        isCommon ? { class: "muted" } : {},
        element("b", isCommon ? {} : { class: "caution" }, words),
        `${this.bandsWith(flag, entry)}: ${flag.meaning}.`,
      );
    });
  }

  /** Such as " in bands 350, 500". It is empty if that would name every band. */
  bandsWith(flag, entry) {
    const bands = this.catalog.bands.filter((band) => band.flags[entry] & flag.bit);
    if (!bands.length || bands.length === this.catalog.bands.length) return "";
    const names = bands.map((band) => band.name).join(", ");
    return bands.length > 1 ? ` in bands ${names}` : ` in band ${names}`;
  }

  numberRow(column, entry) {
    const text = column.cells[entry];
    const isFlags = /^flags(_|$)/.test(column.name);
    const value = isFlags
      ? button(text, () => this.flagGuide.open(text), { class: "flag-number" })
      : `${text} ${column.unit}`;
    const title = isFlags ? "Click the number for its meaning" : column.description;
    return element("div", { title }, element("dt", {}, column.name), element("dd", {}, value));
  }
}
