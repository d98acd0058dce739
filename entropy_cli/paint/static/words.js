// What the page says. Names and messages are only ever set as text.

// Return the page's element with that id.
export const byId = (id) => document.getElementById(id);

// Return the line that tells the user what to do next.
export function chooseHint(state, outlines, input) {
  if (state.saving !== null) return "Finding the best settings for your strokes. You can go on looking.";
  if (state.lacks === "object") return "Paint a stroke on a few objects. The wheel zooms, and the right button moves.";
  if (state.lacks === "background") return "Now choose Background, and paint between the objects and on any clutter.";
  if (!outlines) return "Finding the outlines…";
  if (outlines.remark) return outlines.remark[0].toUpperCase() + outlines.remark.slice(1);
  if (state.showsSaved && !outlines.isCurrent) return "Saved. Finding the outlines…";
  if (state.showsSaved) return "Saved. The command draws exactly these outlines. Ctrl-C in the terminal ends this.";
  if (state.saved) return "This is not what was saved. Paint on where the outlines are wrong, and Save again.";
  if (state.painted.length >= 3 || [null, input].includes(state.neediest)) {
    return "Paint where the outlines are wrong. When they are right everywhere, press Save.";
  }
  return "Paint where the outlines are wrong. Then go to the image that needs a stroke, or press Save.";
}

// Return the footer's count of objects, such as "12 objects in this part, working…".
export function formatObjectCount(outlines, isWorking) {
  const count = outlines?.count ?? null;
  const where = outlines?.isWhole ? "" : " in this part";
  const objects = `${count?.toLocaleString("en")} object${count === 1 ? "" : "s"}${where}`;
  return [count !== null && objects, isWorking && "working…"].filter(Boolean).join(", ");
}

let shownResult = ""; // the JSON of the saved result that is on the page

// Fill the panel with the last save's command, scores and warnings, or hide it if nothing is saved.
export function showResult({ saved, showsSaved }) {
  byId("result").hidden = !saved;
  if (!saved) return;
  byId("result-title").textContent = `Saved ${saved.file}${showsSaved ? "" : ", before your last change"}`;
  if (JSON.stringify(saved) === shownResult) return; // or a selection in it would be lost
  shownResult = JSON.stringify(saved);
  for (const id of ["command", "choice", "words"]) byId(id).textContent = saved[id];
  const rows = saved.table.map((row) => makeElement("tr", ...row.map((text) => makeElement("td", text))));
  byId("scores").replaceChildren(...rows);
  byId("doubts").replaceChildren(...saved.doubts.map((text) => makeElement("li", text)));
}

// Return a new element with these children, each an element or a text.
function makeElement(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}
