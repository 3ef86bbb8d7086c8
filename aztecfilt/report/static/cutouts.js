// The chosen source's cutouts, which are parts of one image.

class Cutouts {
  constructor(data, catalog) {
    this.data = data;
    this.labels = catalog.isJoint
      ? catalog.bands.map((band) => band.label)
      : ["Filtered map", "With all sources removed"];
    this.entry = null;
    this.sheet = new Image();
    this.sheet.addEventListener("load", () => this.entry !== null && this.show(this.entry));
    this.sheet.src = data.sheet;
  }

  show(entry) {
    this.entry = entry;
    const { count, panels } = this.data;
    const shown =
      entry < count
        ? panels.map((_, panel) => this.figureOf(entry, panel))
        : [element("p", { class: "muted" }, `Only the first ${count} sources have cutouts.`)];
    byId("cutouts").replaceChildren(...shown);
  }

  figureOf(entry, panel) {
    const { side, columns, panels } = this.data;
    const left = side * ((entry % columns) * panels.length + panel);
    const top = side * Math.floor(entry / columns);
    const canvas = element("canvas", { width: side, height: side });
    canvas.getContext("2d").drawImage(this.sheet, left, top, side, side, 0, 0, side, side);
    const limit = panels[panel].limits[entry];
    const arcsec = panels[panel].arcsec;
    const title = `The colours run from −${limit}σ to ${limit}σ. It is ${arcsec}″ across.`;
    const caption = element("figcaption", {}, `${this.labels[panel]}\n±${limit}σ, ${arcsec}″`);
    return element("figure", { title }, canvas, caption);
  }
}
