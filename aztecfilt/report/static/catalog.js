// The entries, as `entries.py` wrote them. An "entry" is a row's index in the catalog's own order.

// Fewer digits than this are taken for an id, since nearly every name holds them.
const FEWEST_DIGITS_OF_A_NAME = 4;

class Catalog {
  constructor(data) {
    this.count = data.count;
    this.columns = data.columns;
    this.bands = data.bands;
    this.secure = data.secure;
    this.flags = data.flags;
    this.flagMeanings = data.flagMeanings;
    this.entries = Array.from({ length: data.count }, (_, entry) => entry);
    this.isJoint = data.bands.length > 1;
    this.byName = new Map(data.columns.map((column) => [column.name, column]));
    this.bit = Object.fromEntries(data.flagMeanings.map((flag) => [flag.key, flag.bit]));
  }

  /** An entry's value in a column, as text. It is empty if there is none. */
  cell(name, entry) {
    return this.byName.get(name)?.cells[entry] ?? "";
  }

  /** The flags in a sum, less one that would only repeat another. */
  flagsIn(sum) {
    const saysNoPoint = sum & (this.bit.RESOLVED | this.bit.NO_MODEL_FITS);
    const shown = saysNoPoint ? sum & ~this.bit.POOR_FIT : sum;
    return this.flagMeanings.filter((flag) => shown & flag.bit);
  }

  /** Without "blended", which nearly every entry of a deep map is. */
  notableFlagsIn(sum) {
    return this.flagsIn(sum & ~this.bit.BLENDED);
  }

  /** The band in which an entry's flux is the most significant. */
  bestBand(entry) {
    const snr = (band) => (band.error[entry] ? band.flux[entry] / band.error[entry] : -Infinity);
    return this.bands.reduce((best, band) => (snr(band) > snr(best) ? band : best));
  }

  /** A test of whether an entry has this id, or this text in its name. */
  matcher(typed) {
    const text = typed.trim().toUpperCase().replaceAll("−", "-");
    const isShortNumber = /^\d+$/.test(text) && text.length < FEWEST_DIGITS_OF_A_NAME;
    return (entry) =>
      this.cell("id", entry) === text || (!isShortNumber && this.cell("name", entry).includes(text));
  }
}
