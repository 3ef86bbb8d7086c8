// When a field gains a second band, its first result is moved into a folder with that band's name,
// and is not written again. Its page must then lead to the joint one.

/** `band` is the page's own, if it has just one, and `folder` is the one it was written in. */
function followMove({ band, folder, joint: [words, link] }) {
  const present = location.pathname.split("/").at(-2);
  if (band && band !== folder && present === encodeURIComponent(band)) {
    Object.assign(byId("way-back"), { textContent: `← ${words}`, href: link, hidden: false });
  }
}
