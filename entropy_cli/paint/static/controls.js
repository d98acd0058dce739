// The tools, the keys, and what changes only how the stage looks.

import { byId } from "./words.js";

// The id of the button or checkbox that each key clicks.
const ELEMENT_BY_KEY = {
  o: "object", b: "background", e: "eraser", m: "move", z: "undo", y: "redo", h: "show-outlines",
  s: "show-strokes", f: "fit", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out",
  1: "from-automatic", 2: "from-strokes", 3: "from-network",
};
let tool = "object";
let isSpaceHeld = false;

// Return the name of the tool in use, and its size in screen pixels.
export function getBrush() {
  return { name: isSpaceHeld ? "move" : tool, size: byId("size").valueAsNumber };
}

// Give the tools, keys and display controls their handlers. An arrow key calls `onStep([inputStep, positionStep])`.
export function connectControls(stage, colours, onStep) {
  for (const button of document.querySelectorAll("button[data-tool]")) {
    button.onclick = () => showTool((tool = button.id));
    button.querySelector("i")?.style.setProperty("background", `#${colours[button.id]}`);
  }
  for (const name of ["outlines", "strokes"]) {
    byId(`show-${name}`).onchange = ({ target }) => (byId(name).hidden = !target.checked);
  }
  byId("size").oninput = showTool;
  byId("fit").onclick = () => stage.viewport.fit();
  byId("zoom-in").onclick = () => stage.viewport.zoomBy(1.5);
  byId("zoom-out").onclick = () => stage.viewport.zoomBy(1 / 1.5);
  followPointer(stage);
  addEventListener("keydown", (event) => handleKey(event, onStep));
  addEventListener("keyup", ({ key }) => key === " " && showTool((isSpaceHeld = false)));
  addEventListener("blur", () => showTool((isSpaceHeld = false)));
  showTool();
}

// Highlight the chosen tool's button, and give the cursor the brush's size.
function showTool() {
  for (const button of document.querySelectorAll("button[data-tool]")) button.ariaPressed = button.id === tool;
  const { name, size } = getBrush();
  byId("stage").dataset.tool = name;
  byId("cursor").style.width = byId("cursor").style.height = `${name === "move" ? 0 : size}px`;
}

// Keep the brush's cursor under the pointer, and show hidden strokes again when painting starts.
function followPointer({ element, pointers }) {
  const cursor = byId("cursor");
  element.addEventListener("pointermove", (event) => {
    const [x, y] = pointers.locateOnStage(event);
    Object.assign(cursor.style, { left: `${x}px`, top: `${y}px` });
    cursor.hidden = event.pointerType === "touch";
  });
  element.addEventListener("pointerleave", () => (cursor.hidden = true));
  element.addEventListener("pointerdown", () => {
    document.activeElement.blur();
    if (getBrush().name !== "move" && !byId("show-strokes").checked) byId("show-strokes").click();
  });
}

// Carry out a keyboard shortcut, and leave any other key to the browser.
function handleKey(event, onStep) {
  const typed = event.key.toLowerCase();
  const key = typed === "z" && event.shiftKey ? "y" : typed; // redo, as on a Mac
  if (event.target.matches("[type=number]") && !/^[a-z]$/.test(key)) return; // a number is being typed
  const isChord = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
  if (isChord && !["z", "y"].includes(key)) return;
  if (key in ELEMENT_BY_KEY) {
    byId(ELEMENT_BY_KEY[key]).click();
  } else if (key === "[" || key === "]") {
    byId("size").stepUp(key === "]" ? 1 : -1);
  } else if (key === " " && byId("stage").matches(":hover")) {
    document.activeElement.blur();
    isSpaceHeld = true;
  } else if (key.startsWith("arrow") && !event.target.matches("[type=range], select")) {
    onStep({ arrowup: [-1, 0], arrowdown: [1, 0], arrowleft: [0, -1], arrowright: [0, 1] }[key]);
  } else {
    return;
  }
  event.preventDefault();
  showTool();
}
