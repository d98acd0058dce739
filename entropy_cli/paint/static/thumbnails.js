// The list of inputs. Only those in sight are fetched and outlined, one at a time so that no stroke has to queue.

import { keepOutline } from "./outline.js";
import { ConnectionError, get, getImage, serialiseCalls } from "./server.js";
import { showPath } from "./words.js";

const THUMBNAIL_SIDE = 320; // pixels; the limit to a thumbnail's longer side
const MAX_IN_SIGHT = 100; // the server outlines no more at a time

// A button for each input, with a small picture, its outlines and its name.
export class Thumbnails {
  #outlines = {}; // the state's descriptions of them, by "input/position"
  #channel = null; // that the user has chosen, as `--channel` names it

  constructor(list, names, { onChoose, onLook, onError }) {
    this.onLook = onLook;
    this.refresh = serialiseCalls(() => this.#load(), onError);
    const observer = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) this.items[target.value].isInSight = isIntersecting;
      this.refresh();
      onLook();
    });
    this.items = names.map((name, input) => {
      const button = list.appendChild(document.createElement("button"));
      const [picture, outlines, mark, title] = ["canvas", "canvas", "em", "span"].map((tag) =>
        button.appendChild(document.createElement(tag)),
      );
      Object.assign(button, { value: input, title: name, onclick: () => onChoose(input) });
      title.className = "path";
      showPath(title, name);
      observer.observe(button);
      return { input, name, button, picture, outlines, mark };
    });
  }

  // The items that are scrolled into view.
  get #itemsInSight() {
    return this.items.filter((item) => item.isInSight).slice(0, MAX_IN_SIGHT);
  }

  // The input and the position of each thumbnail in sight whose frame is known.
  get positionKeys() {
    return this.#itemsInSight
      .filter((item) => item.frame)
      .map(({ input, frame }) => ({ input, position: frame.position }));
  }

  // Mark an input as the current one and scroll to it. Its thumbnail keeps the frame that was last in view.
  choose(input, frame) {
    for (const item of this.items) item.button.ariaCurrent = item.input === input;
    if (frame) Object.assign(this.items[input], { frame, hasPicture: false, outlinesNumber: null, problem: null });
    this.items[input].button.scrollIntoView({ block: "nearest", inline: "nearest" });
    this.refresh();
  }

  // Show from a new state which inputs have strokes and which most needs some, and fetch any new outlines.
  update({ painted, mostUncertain, outlines, choices }) {
    const withStrokes = new Set(painted);
    for (const item of this.items) {
      item.button.classList.toggle("painted", withStrokes.has(item.input));
      item.isMostUncertain = item.input === mostUncertain;
      if (choices.channel !== this.#channel) item.hasPicture = false;
      updateLabel(item);
    }
    [this.#outlines, this.#channel] = [outlines, choices.channel];
    this.refresh();
  }

  // Fetch all outlines in sight again, and any missing pictures, after a break in the connection.
  retry() {
    for (const item of this.items) item.outlinesNumber = null;
    this.refresh();
  }

  // Fetch whatever pictures and outlines the items in sight lack.
  async #load() {
    for (const item of this.#itemsInSight) {
      if (item.isInSight && !item.hasPicture) await this.#loadPicture(item);
      if (item.isInSight && item.frame) await this.#loadOutlines(item);
    }
  }

  // Fetch and draw an item's picture, or label the item with why it cannot be shown.
  async #loadPicture(item) {
    item.hasPicture = true;
    try {
      const frame = item.frame ?? (await get("frame", { input: item.input }));
      item.frame ??= frame;
      const { input, position, options } = frame;
      const channel = options.includes(this.#channel) ? options.indexOf(this.#channel) : frame.channel;
      copyToCanvas(item.picture, await getImage("picture", { input, position, channel, side: THUMBNAIL_SIDE }));
      this.onLook();
    } catch (error) {
      if (error instanceof ConnectionError) {
        item.hasPicture = false;
        throw error;
      }
      item.problem = error.message;
      updateLabel(item);
    }
  }

  // Fetch and draw an item's outlines if the state has newer ones, or clear them if it has none.
  async #loadOutlines(item) {
    const { input, position } = item.frame;
    const outlines = this.#outlines[`${input}/${position}`];
    if (outlines?.number === item.outlinesNumber) return;
    item.outlinesNumber = outlines?.number;
    if (!outlines) return item.outlines.getContext("2d").reset();
    const query = { input, position, number: outlines.number, side: THUMBNAIL_SIDE };
    copyToCanvas(item.outlines, await getImage("mask", query));
    keepOutline(item.outlines, 1);
  }
}

// Label an item that cannot be shown or that most needs a stroke, and clear the label of any other.
function updateLabel({ button, mark, name, problem, isMostUncertain }) {
  const text = problem ? "cannot be shown" : isMostUncertain ? "needs a stroke" : "";
  if (mark.textContent === text) return;
  mark.textContent = text;
  button.title = problem ? `${name}: ${problem}` : name;
}

// Give a canvas the size and the pixels of an image.
function copyToCanvas(canvas, image) {
  [canvas.width, canvas.height] = [image.width, image.height];
  canvas.getContext("2d").drawImage(image, 0, 0);
}
