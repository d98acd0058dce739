// The page follows one state, which the program sends whenever it changes.

import { brush, connectControls } from "./controls.js";
import { get, oneAtATime, post, postAllNow, postInTurn } from "./server.js";
import { Stage } from "./stage.js";
import { Thumbnails } from "./thumbnails.js";
import { byId, countOf, nextStep, showResult } from "./words.js";

const inputs = await get("inputs");
let state = await get("state", { after: -1 });
let wanted = null; // an input, and perhaps a position in it
let fetched = null; // the same, once it has been answered
let frame = null; // in view
let changesUnderWay = 0;
let lastChange = 0; // the revision of the state that knows of it
let problem = ""; // with the last thing that was asked for

function fail(error) {
  problem = error.message;
  showWords();
}

const look = oneAtATime(() => {
  const view = stage.place && { ...stage.place, ...stage.viewport.window };
  return post("look", { view, thumbnails: thumbnails.places });
}, fail);
const thumbnails = new Thumbnails(byId("thumbnails"), inputs.names, { onChoose: open, onLook: look, onError: fail });
const stage = new Stage(byId("stage"), inputs, { brush, onSettle: look, onDraw: showWords, onError: fail });

const fetchFrame = oneAtATime(async () => {
  const asked = wanted;
  const found = await get("frame", asked).catch((error) => error);
  if (asked !== wanted) return;
  fetched = asked;
  const channelName = frame?.channels[frame.channel];
  frame = found instanceof Error ? null : found;
  problem = frame ? "" : `${inputs.names[asked.input]}: ${found.message}`;
  if (frame?.channels.includes(channelName)) frame.channel = frame.channels.indexOf(channelName);
  stage.open(frame);
  showFrame();
  look();
}, fail);

function open(input, position = thumbnails.items[input].frame?.position) {
  wanted = position === undefined ? { input } : { input, position };
  history.replaceState(null, "", `#${new URLSearchParams(wanted)}`); // for a reload
  fetchFrame();
  showWords();
}

function step([images, frames]) {
  const position = (wanted.position ?? frame?.position) + frames;
  if (images && wanted.input + images in inputs.names) open(wanted.input + images);
  if (frames && position >= 0 && position < frame?.positions) open(wanted.input, position);
}

function showFrame() {
  byId("name").textContent = inputs.names[wanted.input];
  byId("channels").hidden = !(frame?.channels.length > 1);
  byId("frames").hidden = !(frame?.positions > 1);
  if (frame) {
    byId("channel").replaceChildren(...frame.channels.map((name, at) => new Option(name, at)));
    byId("channel").value = frame.channel;
    Object.assign(byId("frame"), { max: frame.positions - 1, value: frame.position });
    byId("where").textContent = frame.where || frame.position;
  }
  thumbnails.choose(wanted.input, frame);
  showState();
}

function outlinesInView() {
  return frame && state.outlines[`${frame.input}/${frame.position}`];
}

function showState() {
  stage.show(frame?.channel, state.strokes, outlinesInView());
  thumbnails.update(state);
  showResult(state);
  showWords();
}

function showWords() {
  const outlines = outlinesInView();
  const trouble = problem || state.problem;
  const awaitsOutlines = Boolean(frame) && !state.lacks && !outlines?.isCurrent && !trouble;
  const awaitsState = wanted !== fetched || changesUnderWay > 0 || state.revision < lastChange;
  const isWorking = state.isLearning || awaitsOutlines || awaitsState || !stage.layers.outlines.isCurrent;
  setText("hint", trouble || nextStep(state, outlines, frame?.input));
  byId("hint").classList.toggle("problem", Boolean(trouble));
  setText("count", countOf(outlines, isWorking));
  byId("stage").ariaBusy = isWorking || stage.isBusy;
  setText("factor", `×${byId("threshold").valueAsNumber.toFixed(2)}`);
  setText("save", state.saving === null ? "Save" : `Saving ${state.saving}%`);
  byId("save").disabled = state.saving !== null || Boolean(state.lacks);
}

function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

async function change(name, given) {
  problem = "";
  changesUnderWay += 1;
  showWords();
  await postInTurn(name, given).then(({ revision }) => (lastChange = revision), fail);
  changesUnderWay -= 1;
  showWords();
}

const sendThreshold = oneAtATime(() => change("threshold", { factor: byId("threshold").valueAsNumber }), fail);

function moveThreshold(factor) {
  byId("threshold").value = factor;
  sendThreshold();
  showWords();
}

byId("threshold").oninput = ({ target }) => moveThreshold(target.value);
byId("threshold").ondblclick = () => moveThreshold(1);
byId("undo").onclick = () => stage.place && change("undo", stage.place);
byId("save").onclick = () => change("save");
byId("frame").oninput = ({ target }) => open(wanted.input, target.valueAsNumber);
byId("channel").onchange = ({ target }) => {
  frame.channel = Number(target.value);
  showFrame();
};
byId("stage").addEventListener("pointerdown", () => frame && (problem = ""));
connectControls(stage, inputs.colours, step);
addEventListener("focus", look); // another tab may have looked elsewhere
addEventListener("pagehide", () => {
  stage.pointers.finish();
  postAllNow();
});

const { input, position } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
if (input in inputs.names) open(Number(input), position && Number(position));
else open(state.painted[0] ?? 0);

for (;;) {
  if (!changesUnderWay && state.revision >= lastChange) byId("threshold").value = state.factor;
  showState();
  try {
    state = await get("state", { after: state.revision });
  } catch (error) {
    fail(error);
    await new Promise((resolve) => setTimeout(resolve, 2000)); // a tunnel may come back
  }
}
