// The page. The model lives in a worker, so not even a long prompt delays typing or scrolling.
const element = (selector) => document.querySelector(selector);
const show = (selector, text) => element(selector).replaceChildren(text);
const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;

function setWriting(writing) {
  element("#start").disabled = writing;
  element("#stop").disabled = !writing;
}

const handlers = {
  progress({ loaded, total }) {
    if (total) Object.assign(element("progress"), { max: total, value: loaded });
    show("#status", loaded === total ? "Preparing the model…" : `Downloaded ${megabytes(loaded)}…`);
  },
  ready({ threads, whyOneThread }) {
    show("#status", "Ready.");
    show("#threads", whyOneThread ? `One thread: ${whyOneThread}.` : `Threads: ${threads}.`);
    setWriting(false);
  },
  text: ({ text }) => show("#text", text),
  done({ tokens, seconds }) {
    show("#status", `Wrote ${tokens} tokens in ${seconds.toFixed(2)} s.`);
    setWriting(false);
  },
  error({ message, ready }) {
    show("#status", message);
    if (ready) setWriting(false);
    else element("progress").value = 0;
  },
};

const worker = new Worker(new URL("./worker.js", import.meta.url), { type: "module" });
worker.onmessage = ({ data }) => handlers[data.kind](data);
worker.onerror = ({ message }) => handlers.error({ message: message ?? "The worker did not start." });
worker.postMessage({ kind: "load", folder: new URL("model/", document.baseURI).href });

element("form").onsubmit = (event) => {
  event.preventDefault();
  setWriting(true);
  show("#status", "Writing…");
  worker.postMessage({ kind: "write", prompt: element("#prompt").value });
};
element("#stop").onclick = () => worker.postMessage({ kind: "stop" });
