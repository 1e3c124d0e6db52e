// Keeps a page current: asks for it again, and swaps its content unless someone is at work in it.

const EVERY_MS = 5000;
const PATIENCE_MS = 30000;
const CONTROLS = "a, button, input, summary, [tabindex]";

/** @type {(main: Element) => boolean} */
const isInUse = (main) =>
  !(getSelection()?.isCollapsed ?? true) ||
  [...main.querySelectorAll("input")].some((it) => it === document.activeElement || it.value !== it.defaultValue);

/** @type {(control: Element) => string} */
const identity = (control) =>
  [control.getAttribute("href"), control.closest("[aria-label]")?.getAttribute("aria-label"), control.tagName,
    control.tagName === "BUTTON" ? control.textContent : ""].join();

/**
 * Keeps what is unfolded, how far a list is scrolled, and where the focus is.
 * @type {(main: Element, fresh: Element) => void}
 */
const swap = (main, fresh) => {
  const focused = [...main.querySelectorAll(CONTROLS)].find((it) => it === document.activeElement);
  const like = () => [...main.querySelectorAll(CONTROLS)].filter((it) => focused && identity(it) === identity(focused));
  const place = like().findIndex((it) => it === focused);
  const open = [...main.querySelectorAll("details")].map((it) => it.open);
  const scrolled = [...main.querySelectorAll(".long")].map((it) => it.scrollTop);
  main.replaceChildren(...fresh.childNodes);
  main.querySelectorAll("details").forEach((it, at) => (it.open = open[at] ?? false));
  main.querySelectorAll(".long").forEach((it, at) => (it.scrollTop = scrolled[at] ?? 0));
  const again = like()[place];
  if (again instanceof HTMLElement) again.focus({ preventScroll: true });
};

/** @type {() => Promise<void>} */
const refresh = async () => {
  const patience = new AbortController();
  setTimeout(() => patience.abort(), PATIENCE_MS);
  const reply = await fetch(location.href, { signal: patience.signal });
  if (reply.redirected) return location.assign(reply.url);
  if (reply.status >= 500) throw new Error(reply.statusText);
  const fresh = new DOMParser().parseFromString(await reply.text(), "text/html").querySelector("main");
  const main = document.querySelector("main");
  if (main && fresh && !isInUse(main) && !main.isEqualNode(fresh)) swap(main, fresh);
};

/** @type {() => Promise<void>} */
const round = async () => {
  if (!document.hidden) {
    const isStale = await refresh().then(() => false, () => true);
    document.getElementById("stale")?.toggleAttribute("hidden", !isStale);
  }
  setTimeout(round, EVERY_MS);
};

setTimeout(round, EVERY_MS);
