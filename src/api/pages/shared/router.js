// Reading the address, and showing the page that it names.

import { fill } from "./dom.js";

/** An address is `#/section/id?query`. */
export function parseAddress(home) {
  const [, section, id, query] = location.hash.match(/^#?\/?([^/?]*)\/?([^?]*)(.*)$/);
  try {
    return {
      section: section || home,
      id: decodeURIComponent(id),
      query: new URLSearchParams(query),
    };
  } catch {
    return { section: null };
  }
}

export function showPage(section, nodes, siteName) {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  for (const item of document.querySelector("nav").children) {
    item.ariaCurrent = item.hash === `#/${section}` ? "page" : null;
  }
  const main = fill(document.querySelector("main"), nodes);
  const title = main.querySelector("h1");
  document.title = `${title.textContent} · ${siteName}`;
  (main.querySelector("[autofocus]") ?? title).focus();
  scrollTo(0, 0);
}
