// A source's flux in each band, on logarithmic axes. Lengths are in the units of the SVG's viewBox.

const PLOT = { left: 50, right: 356, top: 4, bottom: 146, inset: 26 };

function drawSpectrum(bands, entry) {
  const ends = bands.flatMap((band) => {
    if (band.limit[entry]) return [band.limit[entry]];
    return band.flux[entry] > 0 ? errorBar(band, entry) : [];
  });
  if (!ends.length) {
    byId("spectrum").replaceChildren();
    return;
  }
  // In decades, with room for a limit's arrow below.
  const low = Math.log10(Math.min(...ends)) - 0.35;
  const high = Math.log10(Math.max(...ends)) + 0.15;
  const toY = (flux) =>
    PLOT.bottom - ((PLOT.bottom - PLOT.top) * (Math.log10(flux) - low)) / (high - low);
  const places = bandPlaces(bands);
  byId("spectrum").replaceChildren(
    ...fluxAxis(bands, low, high, toY),
    ...bands.flatMap((band, number) => bandSymbols(band, entry, places[number], toY)),
  );
}

/** Its two ends. A resolved source's total has no limit, so its error may exceed it. */
function errorBar(band, entry) {
  const flux = band.flux[entry];
  return [Math.max(flux - band.error[entry], flux / 10), flux + band.error[entry]];
}

/** By the logarithm of the wavelength if the bands' names tell it, and otherwise evenly. */
function bandPlaces(bands) {
  const microns = bands.map((band) => band.microns);
  const areKnown = microns.every(Boolean) && new Set(microns).size === bands.length;
  const along = microns.map((each, number) => (areKnown ? Math.log(each) : number));
  const first = Math.min(...along);
  const scale = (PLOT.right - PLOT.left - 2 * PLOT.inset) / (Math.max(...along) - first);
  return along.map((each) => PLOT.left + PLOT.inset + scale * (each - first));
}

function fluxAxis(bands, low, high, toY) {
  const units = [...new Set(bands.map((band) => band.unit).filter(Boolean))].join(" or ");
  const turned = `translate(10 ${(PLOT.top + PLOT.bottom) / 2}) rotate(-90)`;
  const title = units ? `Flux [${units}]` : "Flux";
  const parts = [
    svgElement("path", { class: "axis", d: `M${PLOT.left} ${PLOT.top}V${PLOT.bottom}H${PLOT.right}` }),
    svgElement("text", { transform: turned, "text-anchor": "middle" }, title),
  ];
  const digits = high - low > 1.8 ? [1] : [1, 2, 5];
  for (let power = Math.floor(low); power <= high; power++) {
    for (const digit of digits) {
      const flux = Number(`${digit}e${power}`);
      const y = toY(flux);
      if (y < PLOT.top || y > PLOT.bottom) continue;
      parts.push(
        svgElement("path", { class: "axis", d: `M${PLOT.left} ${y}h-4` }),
        svgElement("text", { x: PLOT.left - 6, y: y + 4, "text-anchor": "end" }, flux),
      );
    }
  }
  return parts;
}

function bandSymbols(band, entry, x, toY) {
  const label = svgElement("text", { x, y: PLOT.bottom + 13, "text-anchor": "middle" }, band.label);
  const flux = band.flux[entry];
  if (band.limit[entry]) {
    const arrow = `M${x - 5} ${toY(band.limit[entry])}h10m-5 0v12m-4 -5l4 5l4 -5`;
    return [label, svgElement("path", { class: "limit", d: arrow })];
  }
  if (!(flux > 0)) return [label];
  const [bottom, top] = errorBar(band, entry).map(toY);
  return [
    label,
    svgElement("path", { d: `M${x} ${bottom}V${top}` }),
    svgElement("circle", { cx: x, cy: toY(flux), r: 3 }),
  ];
}
