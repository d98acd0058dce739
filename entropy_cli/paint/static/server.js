// Talking to the program. Addresses are relative, so each carries the token.

const STOPPED = "entthresh has stopped, and stores no more strokes. Run the same command again to go on.";
const MOST_KEPT_ALIVE = 30000; // bytes; a browser sends little more than this once its tab is closed

async function send(address, options) {
  const response = await fetch(address, options).catch(() => Promise.reject(new Error(STOPPED)));
  if (!response.ok) throw new Error(await response.text());
  return response;
}

export async function get(name, query = {}) {
  return (await send(`${name}?${new URLSearchParams(query)}`)).json();
}

export async function getImage(name, query) {
  return createImageBitmap(await (await send(`${name}?${new URLSearchParams(query)}`)).blob());
}

export async function post(name, given = {}) {
  const body = JSON.stringify(given);
  return (await send(name, { method: "POST", body, keepalive: body.length < MOST_KEPT_ALIVE })).json();
}

// Changes go one at a time, so that an eraser or an undo never overtakes its stroke.
const waiting = [];
let last = Promise.resolve();

export function postInTurn(name, given) {
  const change = { name, given };
  waiting.push(change);
  const answer = last.then(() => waiting.includes(change) && post(name, waiting.shift().given));
  last = answer.catch(() => {});
  return answer;
}

export function postAllNow() {
  for (const { name, given } of waiting.splice(0)) post(name, given);
}

// Runs `work` now, or once more when the run that is under way has ended. So no late answer replaces a newer one.
export function oneAtATime(work, onError) {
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
