// Requests to entthresh's server. Addresses are relative, so each carries the token.

const STOPPED_MESSAGE = "entthresh does not answer. If it has stopped, run the same command again to go on.";
const MAX_KEEPALIVE_BYTES = 30000; // a browser sends little more than this once its tab is closed

// The error of a request that got no answer at all.
export class ConnectionError extends Error {}

// Fetch an address and return the response. If that fails, throw an error whose message is fit to show.
async function send(address, options) {
  const response = await fetch(address, options).catch(() => Promise.reject(new ConnectionError(STOPPED_MESSAGE)));
  if (!response.ok) throw new Error(await response.text());
  return response;
}

// Return the JSON with which a route answers a GET.
export async function get(name, query = {}) {
  return (await send(`${name}?${new URLSearchParams(query)}`)).json();
}

// Return the image with which a route answers a GET, as an ImageBitmap.
export async function getImage(name, query) {
  return createImageBitmap(await (await send(`${name}?${new URLSearchParams(query)}`)).blob());
}

// Post data to a route as JSON, and return the JSON of its answer.
export async function post(name, data = {}) {
  const body = JSON.stringify(data);
  return (await send(name, { method: "POST", body, keepalive: body.length < MAX_KEEPALIVE_BYTES })).json();
}

// Changes go one at a time, so that an eraser or an undo never overtakes its stroke.
const waiting = [];
let lastPost = Promise.resolve();

// Post a change once all earlier changes have been answered, and return a promise of its answer.
export function postInTurn(name, data) {
  const last = waiting.at(-1);
  if (name === "choose" && last?.name === name) { // a slider that is dragged would else queue up every step
    Object.assign(last.data, data);
    return last.answer;
  }
  const change = { name, data };
  waiting.push(change);
  change.answer = lastPost.then(() => (waiting.includes(change) ? post(name, waiting.shift().data) : {}));
  lastPost = change.answer.catch(() => {});
  return change.answer;
}

// Post all waiting changes at once, for when the tab is closing.
export function postAllNow() {
  for (const { name, data } of waiting.splice(0)) post(name, data);
}

// Return a function that runs `work` now, or once more when the run that is under way has ended.
// So no late answer replaces a newer one.
export function serialiseCalls(work, onError) {
  let isRunning = false;
  let isWanted = false;
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    while (isWanted) {
      isWanted = false;
      await work().catch(onError);
    }
    isRunning = false;
  };
}
