// The map. Leaflet zooms and pans the bands' images, and a canvas over them has the marks.
// The highlights have a canvas of their own, so that a moving mouse need not redraw every mark.
// Leaflet's (lat, lng) are the map's pixels (y, x). Other lengths are in the screen's pixels.

const LEAST_MARK_RADIUS = 5;
const CROWD = 1500; // marks in view, beyond which rings would hide the map, so they become dots
const CLICK_REACH = 16;
const CLOSE_UP_BEAMS = 24; // across the view
const CHOSEN_COLOUR = "#00a651";
const SCALE_BARS = [0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 36000];
const LONGEST_SCALE_BAR = 110;

class SkyMap {
  /** `onChoose(entry)` is called when a mark is clicked. */
  constructor(data, catalog, onChoose) {
    this.data = data;
    this.catalog = catalog;
    this.shown = [];
    this.chosen = null;
    this.hovered = null;
    this.bounds = L.latLngBounds([-0.5, -0.5], [data.height - 0.5, data.width - 0.5]);
    this.view = L.map("map", {
      crs: L.CRS.Simple,
      attributionControl: false,
      keyboard: false, // The page's own keys work wherever the focus is.
      zoomAnimation: false, // The marks could not follow it.
      zoomSnap: 0,
      minZoom: -10,
      maxBounds: this.bounds.pad(0.5),
    });
    const fromTheTop = sortedBy(data.layers, (layer) => layer.fwhm, 1);
    this.images = data.layers.map((layer) => imageOf(layer, -fromTheTop.indexOf(layer)));
    this.sharpest = fromTheTop[0].fwhm;
    this.showWhole();
    this.view.setMinZoom(this.view.getZoom() - 1);
    this.view.setMaxZoom(this.closeUpZoom() + 2);
    this.view.on("move resize", () => this.draw());
    this.view.on("mousemove", (event) => this.hover(this.nearest(event.containerPoint)));
    this.view.on("mouseout", () => this.hover(null));
    this.view.on("click", (event) => {
      const entry = this.nearest(event.containerPoint);
      if (entry !== null) onChoose(entry);
    });
    for (const control of this.view.zoomControl.getContainer().children) {
      control.tabIndex = -1;
    }
    byId("ramp").style.background = `linear-gradient(to right, ${data.colours})`;
  }

  /** For null, all bands: each is seen where no sharper one has data. */
  showBand(number) {
    this.images.forEach((image, own) => {
      if (number === null || number === own) image.addTo(this.view);
      else image.remove();
    });
  }

  showEntries(entries) {
    this.shown = entries;
    this.draw();
  }

  choose(entry) {
    this.chosen = entry;
    if (entry !== null && !this.view.getBounds().contains(this.placeOf(entry))) {
      this.view.panTo(this.placeOf(entry), { animate: false });
    }
    this.drawHighlights();
  }

  hover(entry) {
    if (entry === this.hovered) return;
    this.hovered = entry;
    this.view.getContainer().classList.toggle("over-mark", entry !== null);
    this.drawHighlights();
  }

  showWhole() {
    this.view.fitBounds(this.bounds, { animate: false });
  }

  zoomBy(steps) {
    this.view.setZoom(this.view.getZoom() + steps);
  }

  panBy(right, down) {
    const step = this.view.getSize().x / 4;
    this.view.panBy([right * step, down * step], { animate: false });
  }

  zoomToChosen() {
    if (this.chosen === null) return;
    this.view.setView(this.placeOf(this.chosen), this.closeUpZoom(), { animate: false });
  }

  closeUpZoom() {
    const across = Math.min(CLOSE_UP_BEAMS * this.sharpest, this.data.width, this.data.height);
    return Math.log2(this.view.getSize().x / across);
  }

  placeOf(entry) {
    const [x, y] = this.data.marks[entry];
    return [y, x];
  }

  /** Leaflet's own conversion rounds each point, which would merge close neighbours. */
  projection() {
    const origin = this.view.latLngToContainerPoint([0, 0]);
    const scale = 2 ** this.view.getZoom();
    return { scale, toScreen: ([x, y]) => L.point(origin.x + scale * x, origin.y - scale * y) };
  }

  /** The entry whose centre is nearest, among those that the point is on or beside. */
  nearest(point) {
    const { scale, toScreen } = this.projection();
    let best = null;
    let least = Infinity;
    for (const entry of this.shown) {
      const mark = this.data.marks[entry];
      const distance = toScreen(mark).distanceTo(point);
      if (distance < least && distance < Math.max(CLICK_REACH, scale * mark[2])) {
        best = entry;
        least = distance;
      }
    }
    return best;
  }

  /** Clears a canvas, and returns what is needed to draw on it. */
  frameOf(canvas) {
    const size = this.view.getSize();
    canvas.width = size.x * devicePixelRatio;
    canvas.height = size.y * devicePixelRatio;
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    return { pen, size, area: L.bounds([0, 0], size), ...this.projection() };
  }

  draw() {
    const frame = this.frameOf(byId("marks"));
    frame.pen.font = "11px system-ui, sans-serif";
    this.data.lines.forEach((line) => drawGridLine(frame, line));
    this.drawMarks(frame);
    drawScaleBar(frame, this.data.arcsecPerPixel);
    this.drawHighlights();
  }

  drawMarks(frame) {
    const { pen, area, toScreen } = frame;
    const marks = this.data.marks;
    const inView = this.shown.filter((entry) => area.contains(toScreen(marks[entry])));
    const draw = inView.length > CROWD ? drawDot : drawRing;
    pen.save();
    inView.forEach((entry) => draw(frame, marks[entry], this.catalog.secure[entry]));
    pen.restore();
  }

  drawHighlights() {
    const frame = this.frameOf(byId("highlights"));
    frame.pen.font = "bold 14px system-ui, sans-serif";
    this.highlight(frame, this.hovered, "black");
    this.highlight(frame, this.chosen, CHOSEN_COLOUR);
  }

  highlight(frame, entry, colour) {
    if (entry === null) return;
    const mark = this.data.marks[entry];
    frame.pen.strokeStyle = colour;
    frame.pen.lineWidth = 3;
    const radius = drawEllipse(frame, mark, LEAST_MARK_RADIUS + 3);
    const centre = frame.toScreen(mark);
    drawLabel(frame.pen, this.catalog.cell("id", entry), centre.x + radius + 4, centre.y + 5);
  }
}

function imageOf(layer, zIndex) {
  const corners = layer.bounds.map(([x, y]) => [y, x]);
  return L.imageOverlay(layer.image, corners, { zIndex, alt: "S/N" });
}

function drawDot({ pen, toScreen }, mark, isSecure) {
  const centre = toScreen(mark);
  const side = isSecure ? 2 : 1;
  pen.fillRect(Math.round(centre.x - side / 2), Math.round(centre.y - side / 2), side, side);
}

function drawRing(frame, mark, isSecure) {
  const { pen } = frame;
  // A pale rim keeps it visible on a bright source's dark red.
  pen.strokeStyle = "#fff6";
  pen.lineWidth = 3;
  pen.setLineDash([]);
  drawEllipse(frame, mark, LEAST_MARK_RADIUS);
  pen.strokeStyle = "#000c";
  pen.lineWidth = 1;
  pen.setLineDash(isSecure ? [] : [2, 2]);
  pen.stroke();
}

/** Returns the larger of its radii. */
function drawEllipse({ pen, scale, toScreen }, mark, leastRadius) {
  const centre = toScreen(mark);
  const [major, minor] = mark.slice(2, 4).map((radius) => Math.max(scale * radius, leastRadius));
  pen.beginPath();
  pen.ellipse(centre.x, centre.y, major, minor, (-mark[4] * Math.PI) / 180, 0, 2 * Math.PI);
  pen.stroke();
  return major;
}

/** With a white rim, so that it can be read on any colour. */
function drawLabel(pen, text, x, y) {
  pen.strokeStyle = "white";
  pen.lineWidth = 4;
  pen.lineJoin = "round";
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

function drawGridLine({ pen, area, toScreen }, line) {
  const points = line.points.map((point) => point && toScreen(point));
  pen.strokeStyle = "#0004";
  pen.lineWidth = 0.7;
  pen.beginPath();
  points.forEach((point, index) => {
    if (point && points[index - 1]) pen.lineTo(point.x, point.y);
    else if (point) pen.moveTo(point.x, point.y);
  });
  pen.stroke();

  const visible = points.filter((point) => point && area.contains(point));
  if (visible.length < 2) return;
  // The label stands at the lower end of an upright line, and at the left end of another.
  const span = visible.at(-1).subtract(visible[0]);
  const isUpright = Math.abs(span.y) > Math.abs(span.x);
  const [end] = sortedBy(visible, (point) => (isUpright ? -point.y : point.x), 1);
  pen.save();
  pen.translate(end.x, end.y);
  pen.rotate(isUpright ? -Math.PI / 2 : 0);
  drawLabel(pen, line.label, 3, -3);
  pen.restore();
}

function drawScaleBar({ pen, size, scale }, arcsecPerPixel) {
  const lengthOf = (arcsec) => (scale * arcsec) / arcsecPerPixel;
  const arcsec = SCALE_BARS.findLast((each) => lengthOf(each) <= LONGEST_SCALE_BAR);
  if (!arcsec) return;
  const left = size.x - 10 - lengthOf(arcsec);
  pen.fillRect(left, 22, lengthOf(arcsec), 2);
  drawLabel(pen, angleText(arcsec), left, 17);
}

function angleText(arcsec) {
  if (arcsec >= 3600) return `${arcsec / 3600}°`;
  return arcsec >= 60 ? `${arcsec / 60}′` : `${arcsec}″`;
}
