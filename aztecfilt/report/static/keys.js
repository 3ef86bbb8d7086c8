// Keys that work wherever the focus is, and the list that shows them.

// These also work while a name is being typed.
const KEYS_OF_THE_SEARCH = ["/", "ArrowUp", "ArrowDown", "PageUp", "PageDown", "Enter", "Escape"];

/** Each binding has a `label` and a `meaning` for the list, and `actions` by the key's name. */
function bindKeys(bindings) {
  const rows = bindings.map(({ label, meaning }) =>
    element("tr", {}, element("th", {}, label), element("td", {}, meaning)),
  );
  byId("key-guide").querySelector("table").append(...rows);

  const actions = Object.assign({}, ...bindings.map((binding) => binding.actions));
  document.addEventListener("keydown", (event) => {
    const isShiftedArrow = event.shiftKey && event.key.startsWith("Arrow");
    const action = actions[isShiftedArrow ? `Shift+${event.key}` : event.key];
    if (action && isMeantForThePanes(event)) {
      event.preventDefault();
      action();
    }
  });
}

function isMeantForThePanes(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return false;
  if (document.querySelector("dialog[open]")) return false;
  // Among the checks, the arrows scroll the page as usual.
  if (byId("panes").getBoundingClientRect().bottom < innerHeight / 2) return false;
  if (event.target === byId("search")) return KEYS_OF_THE_SEARCH.includes(event.key);
  // Enter presses a button, and the arrows move through a menu.
  if (event.key === "Enter") return false;
  return !(event.target.matches("select") && event.key.startsWith("Arrow"));
}
