// The list of all flags, which also takes a sum of them apart.

class FlagGuide {
  constructor(catalog) {
    this.flags = sortedBy(catalog.flagMeanings, (flag) => flag.bit, 1);
    this.dialog = byId("flag-guide");
    this.input = byId("flag-number");
    this.rows = this.flags.map((flag) =>
      element(
        "tr",
        {},
        element("td", { class: "number" }, flag.bit),
        element("th", {}, flag.words),
        element("td", {}, flag.meaning),
      ),
    );
    this.dialog.querySelector("table").append(...this.rows);
    this.input.addEventListener("input", () => this.explain());
  }

  open(sum = "") {
    this.input.value = sum;
    this.explain();
    this.dialog.showModal();
    this.input.select();
  }

  explain() {
    const sum = Number(this.input.value);
    const parts = this.flags.filter((flag) => sum & flag.bit);
    const isValid = sum === parts.reduce((total, flag) => total + flag.bit, 0);
    this.rows.forEach((row, index) => {
      row.classList.toggle("included", isValid && parts.includes(this.flags[index]));
    });
    const terms = parts.map((flag) => `${flag.bit} (${flag.words})`).join(" + ") || "no flags";
    const answer = isValid ? `${sum} = ${terms}` : `${sum} is no sum of these flags`;
    byId("flag-sum").textContent = this.input.value && answer;
  }
}
