// The list of inputs. Only those in sight are fetched and outlined, one at a time so that no stroke has to queue.

import { keepOutline } from "./outline.js";
import { get, getImage, oneAtATime } from "./server.js";

const SIDE = 320;
const MOST_IN_SIGHT = 100;

export class Thumbnails {
  #outlines = {};

  constructor(list, names, { onChoose, onLook, onError }) {
    this.onLook = onLook;
    this.refresh = oneAtATime(() => this.#load(), onError);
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
      title.textContent = name;
      observer.observe(button);
      return { input, name, button, picture, outlines, mark };
    });
  }

  get #inSight() {
    return this.items.filter((item) => item.isInSight).slice(0, MOST_IN_SIGHT);
  }

  get places() {
    return this.#inSight.filter((item) => item.frame).map(({ input, frame }) => ({ input, position: frame.position }));
  }

  // Its thumbnail keeps the frame and the channel that were last in view.
  choose(input, frame) {
    for (const item of this.items) item.button.ariaCurrent = item.input === input;
    if (frame) Object.assign(this.items[input], { frame, hasPicture: false, drawn: null, problem: null });
    this.items[input].button.scrollIntoView({ block: "nearest", inline: "nearest" });
    this.refresh();
  }

  update({ painted, neediest, outlines }) {
    const withStrokes = new Set(painted);
    for (const item of this.items) {
      item.button.classList.toggle("painted", withStrokes.has(item.input));
      item.isNeediest = item.input === neediest;
      label(item);
    }
    this.#outlines = outlines;
    this.refresh();
  }

  async #load() {
    for (const item of this.#inSight) {
      if (item.isInSight && !item.hasPicture) await this.#loadPicture(item);
      if (item.isInSight && item.frame) await this.#loadOutlines(item);
    }
  }

  async #loadPicture(item) {
    item.hasPicture = true;
    try {
      const frame = item.frame ?? (await get("frame", { input: item.input }));
      item.frame ??= frame;
      const { input, position, channel } = frame;
      fill(item.picture, await getImage("picture", { input, position, channel, side: SIDE }));
      this.onLook();
    } catch (error) {
      item.problem = error.message;
      label(item);
    }
  }

  async #loadOutlines(item) {
    const { input, position } = item.frame;
    const outlines = this.#outlines[`${input}/${position}`];
    if (outlines?.number === item.drawn) return;
    item.drawn = outlines?.number;
    if (!outlines) return item.outlines.getContext("2d").reset();
    fill(item.outlines, await getImage("mask", { input, position, side: SIDE }));
    keepOutline(item.outlines, 1);
  }
}

function label({ button, mark, name, problem, isNeediest }) {
  const text = problem ? "cannot be shown" : isNeediest ? "needs a stroke" : "";
  if (mark.textContent === text) return;
  mark.textContent = text;
  button.title = problem ? `${name}: ${problem}` : name;
}

function fill(canvas, image) {
  [canvas.width, canvas.height] = [image.width, image.height];
  canvas.getContext("2d").drawImage(image, 0, 0);
}
