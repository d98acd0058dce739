// What the page says. Names and messages are only ever set as text.

// Return the page's element with that id.
export const byId = (id) => document.getElementById(id);

// Set an element's text, unless it has that text already; a selection in it would be lost.
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

// Put a file's path into an element of the class "path", which cuts off its start if there is no room.
export function showPath(element, path) {
  element.replaceChildren(Object.assign(document.createElement("bdo"), { dir: "ltr", textContent: path }));
  element.title = path;
}

// Return the line that tells the user what to do next. `outlines` and `input` are those of the frame in view.
export function chooseHint(state, outlines, input) {
  const isAutomatic = state.source === "automatic";
  if (state.isReporting) return "Saved. The report is being written…";
  if (state.showsSaved) return "Saved. The command gives the outlines that you see. To finish, press Ctrl-C in the terminal.";
  if (state.source === "network" && state.network.isOutdated) {
    return "Your strokes are newer than the network. Train it again, or choose From my strokes.";
  }
  if (state.lacks === "background") return "Now choose Background, and paint between the objects and on any clutter.";
  if (state.lacks && isAutomatic && !state.painted.length) {
    return "If these automatic outlines are right, press Save. If not, paint a stroke on a few objects.";
  }
  if (state.lacks) return "Choose Object, and paint on a few objects. The wheel zooms; the right button drags.";
  if (!outlines) return "Finding the outlines…";
  if (isAutomatic) return "Strokes do not affect the automatic outlines. To use them, choose From my strokes.";
  if (state.saved) return "This is not what was saved. When the outlines are right, Save again.";
  if (state.painted.length >= 3 || [null, input].includes(state.mostUncertain)) {
    return "Paint where the outlines are wrong. When they are right everywhere, press Save.";
  }
  return "Paint where the outlines are wrong. Then go to the image that needs a stroke, or press Save.";
}

// Return what is said under the network's button.
export function describeNetwork({ exists, isOutdated, percent, remark, problem }) {
  if (percent !== null) return capitalise(remark) || "You can go on painting.";
  if (problem) return capitalise(problem);
  if (exists) return isOutdated ? "It has not learned from your latest strokes." : "";
  return "It takes about two minutes.";
}

// Return the count of objects, such as "12 objects, working…".
export function formatObjectCount(outlines, isWorking) {
  const count = outlines?.count ?? null;
  if (count === null) return isWorking ? "working…" : outlines?.hasMask ? "this part is not counted" : "";
  return `${count.toLocaleString("en")} object${count === 1 ? "" : "s"}${isWorking ? ", working…" : ""}`;
}

// Return a line on the specks among the objects, which the user may not see; or "" if there are none.
export function describeSpecks({ specks, speckPixels }) {
  return specks ? `${specks.toLocaleString("en")} of them ${specks === 1 ? "has" : "have"} under ${speckPixels} pixels.` : "";
}

// Return a text with its first letter in upper case.
export function capitalise(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}
