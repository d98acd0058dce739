// The panel beside the stage: where the outlines come from, how objects are counted, and what was saved.

import { byId, capitalise, describeNetwork, describeSpecks, setText } from "./words.js";

// The stops of the slider for the smallest object, in pixels.
const MIN_AREAS = [0, 2, 3, 5, 7, ...[10, 100, 1000].flatMap((size) => [1, 1.5, 2, 3, 4, 5, 7].map((n) => n * size))];
let source = "automatic"; // of the outlines, as the panel shows it
let hasPressedSave = false; // and the command is yet to be scrolled into sight

// Give the panel's controls their handlers. `sendChange(name, body)` posts a change to the server.
export function connectPanel(inputs, sendChange) {
  const choose = (changes) => sendChange("choose", changes);
  for (const radio of document.getElementsByName("source")) {
    radio.onclick = () => choose({ source: (source = radio.value) });
  }
  // It is a setting of the automatic outlines alone, so whoever changes it wants to see those.
  byId("invert").onchange = ({ target }) => {
    choose({ invert: target.checked, ...(source === "automatic" ? {} : { source: "automatic" }) });
  };
  byId("threshold").oninput = ({ target }) => choose({ [`${source}_factor`]: target.valueAsNumber });
  byId("threshold").ondblclick = ({ target }) => choose({ [`${source}_factor`]: (target.valueAsNumber = 1) });
  byId("split").onchange = ({ target }) => choose({ split: target.checked });
  byId("split-by").onchange = ({ target }) => {
    choose({ split: true, split_by: target.value });
    target.blur(); // or the keys of the tools would choose from the menu
  };
  byId("min-area").oninput = ({ target }) => {
    if (target.validity.valid) choose({ min_area: Math.ceil(target.valueAsNumber || 0) });
  };
  byId("min-area-slider").max = MIN_AREAS.length - 1;
  byId("min-area-slider").oninput = ({ target }) => {
    choose({ min_area: (byId("min-area").value = MIN_AREAS[target.value]) });
  };
  for (const name of ["train", "cancel"]) byId(name).onclick = () => sendChange(name);
  byId("save").onclick = () => {
    hasPressedSave = true;
    sendChange("save");
  };
  for (const button of document.querySelectorAll("button[data-copies]")) {
    button.onclick = () => navigator.clipboard.writeText(byId(button.dataset.copies).textContent);
  }
  byId("network").hidden = !inputs.allowsNetwork;
}

// Put the controls where the state has them. This must wait until the state includes the user's last change.
export function showChoices({ choices, source: stateSource }) {
  source = stateSource;
  byId(`from-${source}`).checked = true;
  byId("threshold").value = choices[`${source}_factor`];
  byId("invert").checked = choices.invert;
  byId("split").checked = choices.split;
  if (byId("split-by").value !== choices.split_by) byId("split-by").value = choices.split_by;
  if (document.activeElement !== byId("min-area")) byId("min-area").value = choices.min_area;
  byId("min-area-slider").value = MIN_AREAS.findLastIndex((area) => area <= choices.min_area);
}

// Bring the panel's texts and buttons up to date with the state, and with the outlines of the frame in view.
export function showPanel(state, outlines) {
  const { network } = state;
  const isTraining = network.percent !== null;
  setText("method", state.automatic);
  setText("factor", `×${byId("threshold").valueAsNumber.toFixed(2)}`);
  byId("from-network").disabled = !network.exists;
  setText("train", network.exists ? "Train again" : "Train");
  byId("train").disabled = Boolean(state.lacks) || (network.exists && !network.isOutdated);
  byId("train").hidden = isTraining;
  byId("progress").hidden = byId("cancel").hidden = !isTraining;
  if (network.percent) byId("progress").value = network.percent;
  else byId("progress").removeAttribute("value");
  setText("network-note", describeNetwork(network));
  byId("network-note").classList.toggle("problem", Boolean(network.problem) && !isTraining);
  showDoubts([describeSpecks(outlines ?? {}), capitalise(outlines?.remark ?? ""), ...state.doubts].filter(Boolean));
  byId("save").disabled = !state.hasSettings;
  showSaved(state);
}

// List the warnings about the frame in view and about strokes that cannot be used.
function showDoubts(texts) {
  if (byId("doubts").textContent === texts.join("")) return;
  byId("doubts").replaceChildren(...texts.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
}

// Show what the last Save wrote and the commands that apply it, or nothing if there was none.
function showSaved({ saved, showsSaved }) {
  byId("result").hidden = !saved;
  if (!saved) return;
  setText("result-title", `Saved ${saved.files.join(" and ")}${showsSaved ? "" : ", before your last change"}`);
  setText("words", saved.words);
  setText("count-command", saved.countCommand);
  setText("mask-command", saved.maskCommand);
  byId("masks").hidden = !saved.maskCommand;
  if (hasPressedSave && showsSaved) {
    hasPressedSave = false;
    byId("count-command").scrollIntoView({ block: "nearest" });
  }
}
