// A source's position, written so that other programs can read it: with a plain "-".

const COPIED_FOR = 1200; // ms that a button says so

/** Such as -01:11:14.44, from hours or degrees. */
function sexagesimal(value, decimals) {
  // Rounding comes first, so that 59.999 seconds carry into the minutes.
  const total = Number((Math.abs(value) * 3600).toFixed(decimals));
  const whole = [Math.floor(total / 3600), Math.floor(total / 60) % 60];
  const seconds = (total % 60).toFixed(decimals).padStart(decimals + 3, "0");
  return [...whole.map((part) => String(part).padStart(2, "0")), seconds].join(":");
}

/** Each way to write an entry's position: a label and two texts. */
function positionForms(catalog, entry) {
  const [first, second] = catalog.columns.slice(2, 4);
  const texts = [first.cells[entry], second.cells[entry]];
  if (first.name !== "ra" || texts.includes("nan")) {
    return [{ label: `${first.name}, ${second.name} [${first.unit}]`, texts }];
  }
  const [ra, dec] = texts.map(Number);
  // The third decimal of a degree is 3.6″, so seconds need three decimals fewer.
  const decimals = Math.max(1, (texts[1].split(".")[1] ?? "").length - 3);
  const hours = sexagesimal(ra / 15, decimals + 1).replace(/^24/, "00");
  const degrees = (dec < 0 ? "-" : "+") + sexagesimal(dec, decimals);
  return [
    { label: "RA, Dec", texts },
    { label: "hms, dms", texts: [hours, degrees] },
  ];
}

function positionRow({ label, texts }) {
  const [first, second] = texts.map((text) => element("span", { class: "coordinate" }, text));
  const cell = element("td", {}, first, " ", second);
  const copy = button("Copy", async () => {
    await copyText(cell);
    copy.textContent = "Copied";
    setTimeout(() => (copy.textContent = "Copy"), COPIED_FOR);
  });
  return element("tr", {}, element("th", {}, label), cell, element("td", {}, copy));
}

async function copyText(node) {
  try {
    await navigator.clipboard.writeText(node.textContent);
  } catch {
    // A page that is served without HTTPS has only the older way.
    getSelection().selectAllChildren(node);
    document.execCommand("copy");
  }
}
