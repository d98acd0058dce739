// The page's entry point. It shows a single state, which the server sends whenever it changes.

import { connectControls, getBrush } from "./controls.js";
import { get, post, postAllNow, postInTurn, serialiseCalls } from "./server.js";
import { Stage } from "./stage.js";
import { Thumbnails } from "./thumbnails.js";
import { byId, chooseHint, formatObjectCount, showResult } from "./words.js";

const inputs = await get("inputs");
let state = await get("state", { after: -1 });
let wanted = null; // an input, and perhaps a position in it
let fetched = null; // the same, once it has been answered
let frame = null; // the server's description of the frame in view
let changesUnderWay = 0;
let lastChangeRevision = 0; // the first revision of the state that includes the page's last change
let problem = ""; // why the last request failed

// Show an error's message in place of the hint.
function showError(error) {
  problem = error.message;
  showTexts();
}

// Tell the server which window and which thumbnails are in sight, so that it outlines them.
const sendView = serialiseCalls(() => {
  const view = stage.positionKey && { ...stage.positionKey, ...stage.viewport.window };
  return post("look", { view, thumbnails: thumbnails.positionKeys });
}, showError);
const thumbnails = new Thumbnails(byId("thumbnails"), inputs.names, {
  onChoose: openFrame,
  onLook: sendView,
  onError: showError,
});
const stage = new Stage(byId("stage"), inputs, { getBrush, onSettle: sendView, onDraw: showTexts, onError: showError });

// Fetch the wanted frame's description and show the frame, in the same channel as before if it has that channel.
const fetchFrame = serialiseCalls(async () => {
  const asked = wanted;
  const response = await get("frame", asked).catch((error) => error);
  if (asked !== wanted) return;
  fetched = asked;
  const channelName = frame?.channels[frame.channel];
  frame = response instanceof Error ? null : response;
  problem = frame ? "" : `${inputs.names[asked.input]}: ${response.message}`;
  if (frame?.channels.includes(channelName)) frame.channel = frame.channels.indexOf(channelName);
  stage.open(frame);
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
  byId("name").textContent = inputs.names[wanted.input];
  byId("channels").hidden = !(frame?.channels.length > 1);
  byId("frames").hidden = !(frame?.positions > 1);
  if (frame) {
    byId("channel").replaceChildren(...frame.channels.map((name, index) => new Option(name, index)));
    byId("channel").value = frame.channel;
    Object.assign(byId("frame"), { max: frame.positions - 1, value: frame.position });
    byId("where").textContent = frame.where || frame.position;
  }
  thumbnails.choose(wanted.input, frame);
  showState();
}

// Return the state's description of the outlines of the frame in view, if it has any.
function getOutlinesInView() {
  return frame && state.outlines[`${frame.input}/${frame.position}`];
}

// Bring the stage, the thumbnails, the saved result and the texts up to date with the state.
function showState() {
  stage.show(frame?.channel, state.strokes, getOutlinesInView());
  thumbnails.update(state);
  showResult(state);
  showTexts();
}

// Update the hint, the count of objects, the slider's factor, the Save button and the stage's busy flag.
function showTexts() {
  const outlines = getOutlinesInView();
  const trouble = problem || state.problem;
  const awaitsOutlines = Boolean(frame) && !state.lacks && !outlines?.isCurrent && !trouble;
  const awaitsState = wanted !== fetched || changesUnderWay > 0 || state.revision < lastChangeRevision;
  const isWorking = state.isLearning || awaitsOutlines || awaitsState || !stage.layers.outlines.isCurrent;
  setText("hint", trouble || chooseHint(state, outlines, frame?.input));
  byId("hint").classList.toggle("problem", Boolean(trouble));
  setText("count", formatObjectCount(outlines, isWorking));
  byId("stage").ariaBusy = isWorking || stage.isBusy;
  setText("factor", `×${byId("threshold").valueAsNumber.toFixed(2)}`);
  setText("save", state.saving === null ? "Save" : `Saving ${state.saving}%`);
  byId("save").disabled = state.saving !== null || Boolean(state.lacks);
}

// Set an element's text, unless it has that text already.
function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Post a change after those before it, and show that the page is working until the state includes it.
async function sendChange(name, body) {
  problem = "";
  changesUnderWay += 1;
  showTexts();
  await postInTurn(name, body).then(({ revision }) => (lastChangeRevision = revision), showError);
  changesUnderWay -= 1;
  showTexts();
}

// Send the slider's latest factor to the server.
const sendThreshold = serialiseCalls(
  () => sendChange("threshold", { factor: byId("threshold").valueAsNumber }),
  showError,
);

// Put the threshold's slider at a factor, and send that.
function moveThreshold(factor) {
  byId("threshold").value = factor;
  sendThreshold();
  showTexts();
}

byId("threshold").oninput = ({ target }) => moveThreshold(target.value);
byId("threshold").ondblclick = () => moveThreshold(1);
byId("undo").onclick = () => stage.positionKey && sendChange("undo", stage.positionKey);
byId("save").onclick = () => sendChange("save");
byId("frame").oninput = ({ target }) => openFrame(wanted.input, target.valueAsNumber);
byId("channel").onchange = ({ target }) => {
  frame.channel = Number(target.value);
  showFrame();
};
byId("stage").addEventListener("pointerdown", () => frame && (problem = ""));
connectControls(stage, inputs.colours, stepFrame);
addEventListener("focus", sendView); // another tab may have looked elsewhere
addEventListener("pagehide", () => {
  stage.pointers.finishStroke();
  postAllNow();
});

const { input, position } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
if (input in inputs.names) openFrame(Number(input), position && Number(position));
else openFrame(state.painted[0] ?? 0);

// Each request for the state is answered when the state changes, or after a while.
for (;;) {
  if (!changesUnderWay && state.revision >= lastChangeRevision) byId("threshold").value = state.factor;
  showState();
  try {
    state = await get("state", { after: state.revision });
  } catch (error) {
    showError(error);
    await new Promise((resolve) => setTimeout(resolve, 2000)); // a tunnel may come back
  }
}
