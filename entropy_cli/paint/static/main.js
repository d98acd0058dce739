// The page's entry point. It shows a single state, which the server sends whenever it changes.

import { Contrast } from "./contrast.js";
import { connectControls, getBrush } from "./controls.js";
import { connectPanel, showChoices, showPanel } from "./panel.js";
import { ConnectionError, get, post, postAllNow, postInTurn, serialiseCalls } from "./server.js";
import { Stage } from "./stage.js";
import { Thumbnails } from "./thumbnails.js";
import { byId, chooseHint, formatObjectCount, setText, showPath } from "./words.js";

const RETRY_MS = 1000; // after a request has failed; a tunnel may come back
const tab = Math.floor(Math.random() * 2 ** 48); // by which the server tells this tab's view from another's
const inputs = await get("inputs");
let state = await get("state", { after: -1, tab });
let wanted = null; // an input, and perhaps a position in it
let fetched = null; // the same, once it has been answered
let frame = null; // the server's description of the frame in view
let pointToReveal = null; // on the wanted frame
let changesUnderWay = 0;
let lastChangeRevision = 0; // the first revision of the state that includes the page's last change
let failure = null; // the error of the last request that failed

const pause = () => new Promise((resolve) => setTimeout(resolve, RETRY_MS));

// Show an error's message in place of the hint.
function showError(error) {
  if (!(failure?.cause && error instanceof ConnectionError)) failure = error; // that a stroke is lost matters more
  if (error instanceof ConnectionError) reconnect();
  showTexts();
}

// Wait until the server answers again, and then fetch all that may have been missed.
const reconnect = serialiseCalls(async () => {
  await pause();
  await get("inputs");
  if (failure instanceof ConnectionError) failure = null;
  if (!frame || fetched !== wanted) fetchFrame();
  for (const layer of Object.values(stage.layers)) layer.refresh();
  thumbnails.retry();
  sendView();
  showTexts();
}, showError);

// Tell the server which window and which thumbnails are in sight, so that it outlines them.
const sendView = serialiseCalls(() => {
  const view = stage.positionKey && { ...stage.positionKey, ...stage.viewport.window };
  return post("look", { view, thumbnails: thumbnails.positionKeys, tab });
}, showError);
const thumbnails = new Thumbnails(byId("thumbnails"), inputs.names, {
  onChoose: openFrame,
  onLook: sendView,
  onError: showError,
});
const stage = new Stage(byId("stage"), inputs, { getBrush, onSettle: sendView, onDraw: showTexts, onError: showError });
const contrast = new Contrast(showState, showError);

// Fetch the wanted frame's description and show the frame.
const fetchFrame = serialiseCalls(async () => {
  const asked = wanted;
  const response = await get("frame", asked).catch((error) => error);
  if (response instanceof ConnectionError) throw response;
  if (asked !== wanted) return;
  fetched = asked;
  frame = response instanceof Error ? null : response;
  failure = frame ? null : new Error(`${inputs.names[asked.input]}: ${response.message}`);
  stage.open(frame);
  if (frame && pointToReveal) stage.viewport.reveal(pointToReveal);
  pointToReveal = null;
  showFrame();
  sendView();
}, showError);

// Go to a position of an input: by default that of its thumbnail, or else the server's choice.
function openFrame(input, position = thumbnails.items[input].frame?.position) {
  wanted = position === undefined ? { input } : { input, position };
  history.replaceState(null, "", `#${new URLSearchParams(wanted)}`); // for a reload
  fetchFrame();
  showTexts();
}

// Go forwards or back by so many inputs or positions, if there is a frame there.
function stepFrame([inputStep, positionStep]) {
  const position = (wanted.position ?? frame?.position) + positionStep;
  if (inputStep && wanted.input + inputStep in inputs.names) openFrame(wanted.input + inputStep);
  if (positionStep && position >= 0 && position < frame?.positions) openFrame(wanted.input, position);
}

// Update the name, the menu of channels, the slider of frames and the thumbnails for the frame in view.
function showFrame() {
  showPath(byId("name"), inputs.names[wanted.input]);
  byId("channels").hidden = !(frame?.channels.length > 1);
  byId("frames").hidden = !(frame?.positions > 1);
  if (frame) {
    byId("channel").replaceChildren(...frame.channels.map((name, index) => new Option(name, index)));
    byId("channel").value = frame.channel;
    Object.assign(byId("frame"), { max: frame.positions - 1, value: frame.position });
    byId("where").textContent = frame.where || frame.position;
  }
  contrast.open(frame);
  thumbnails.choose(wanted.input, frame);
  showState();
}

// Return the state's description of the outlines of the frame in view, if it has any.
function getOutlinesInView() {
  return frame && state.outlines[`${frame.input}/${frame.position}`];
}

// Return whether the state includes every change that this tab has sent.
function isStateComplete() {
  return !changesUnderWay && state.revision >= lastChangeRevision;
}

// Bring the controls, the stage, the thumbnails and the texts up to date with the state.
function showState() {
  if (isStateComplete()) {
    showChoices(state);
    const channel = frame?.options.indexOf(state.choices.channel) ?? -1;
    if (channel >= 0 && channel !== frame.channel) return showChannel(channel); // as another tab has chosen
  }
  stage.show({ channel: frame?.channel, contrast: contrast.query }, state.strokes, getOutlinesInView());
  thumbnails.update(state);
  showTexts();
}

// Show the channel of that number in the frame's menu.
function showChannel(channel) {
  frame.channel = channel;
  showFrame();
}

// Update the hint, the count of objects, the panel, the buttons and the stage's busy flag.
function showTexts() {
  const outlines = getOutlinesInView();
  const trouble = failure?.message || state.problem;
  const awaitsOutlines = Boolean(frame) && state.hasSettings && !outlines?.isCurrent && !failure;
  const awaitsState = wanted !== fetched || !isStateComplete() || stage.awaitsStrokes;
  const isWorking = state.isLearning || awaitsOutlines || awaitsState || !stage.layers.outlines.isCurrent;
  setText("hint", trouble || chooseHint(state, outlines, frame?.input));
  byId("hint").classList.toggle("problem", Boolean(trouble));
  setText("count", formatObjectCount(outlines, isWorking));
  byId("stage").ariaBusy = isWorking || stage.isBusy;
  // The state does not yet know of a stroke or an undo that is under way.
  byId("undo").disabled = !(state.canUndo || awaitsState);
  byId("redo").disabled = !(state.canRedo || awaitsState);
  showPanel(state, outlines);
}

// Post a change after those before it, and show that the page is working until the state includes it.
// If it was an undo or a redo, go to that stroke.
async function sendChange(name, body) {
  if (frame) failure = null;
  changesUnderWay += 1;
  showTexts();
  try {
    const { revision, place } = await postInTurn(name, body);
    lastChangeRevision = Math.max(revision, lastChangeRevision);
    if (place) {
      pointToReveal = place.point;
      openFrame(place.input, place.position);
    }
  } catch (error) {
    showError(name === "save" ? new Error(`Not saved: ${error.message}`, { cause: error }) : error);
  }
  changesUnderWay -= 1;
  showState();
}

for (const name of ["undo", "redo"]) byId(name).onclick = () => sendChange(name);
byId("frame").oninput = ({ target }) => openFrame(wanted.input, target.valueAsNumber);
byId("channel").onchange = ({ target }) => {
  const channel = Number(target.value);
  sendChange("choose", { channel: frame.options[channel] });
  showChannel(channel);
  target.blur(); // or the keys of the tools would choose from the menu
};
byId("stage").addEventListener("pointerdown", () => frame && (failure = null));
connectControls(stage, inputs.colours, stepFrame);
connectPanel(inputs, sendChange);
addEventListener("focus", sendView); // the server follows only the last few tabs
addEventListener("pageshow", sendView);
addEventListener("pagehide", () => {
  stage.pointers.finishStroke();
  postAllNow();
  post("look", { view: null, thumbnails: [], tab }).catch(() => {});
});

const { input, position } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
if (input in inputs.names) openFrame(Number(input), position && Number(position));
else openFrame(state.painted[0] ?? 0);

// Each request for the state is answered when the state changes, or after a while.
for (;;) {
  showState();
  try {
    state = await get("state", { after: state.revision, tab });
  } catch (error) {
    showError(error);
    await pause();
  }
}
