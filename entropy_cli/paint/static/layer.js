// The picture, the strokes or the mask: an overview of the whole frame, and for a large one the part in sight.

import { getImage, oneAtATime } from "./server.js";

export class Layer {
  version = null; // of what has arrived
  #wanted = null;
  #overview = null;
  #detail = null;

  // `onLoad` is called whenever there is something new to draw.
  constructor(name, viewport, sides, onLoad, onError) {
    Object.assign(this, { name, viewport, sides, onLoad });
    this.refresh = oneAtATime(() => this.#load(), onError);
  }

  // Another frame or channel goes at once. An older version of the same stays until the new one is here.
  show(query, version) {
    const subject = JSON.stringify(query);
    if (subject === this.#wanted?.subject && version === this.#wanted.version) return;
    if (subject !== this.#wanted?.subject) {
      this.#overview = this.#detail = this.version = null;
      this.onLoad();
    }
    this.#wanted = query && { query, subject, version };
    this.refresh();
  }

  get isCurrent() {
    return this.version === (this.#wanted?.version ?? null);
  }

  async #load() {
    const wanted = this.#wanted;
    if (!wanted) return;
    const { frame, window, zoom } = this.viewport;
    const whole = { top: 0, left: 0, bottom: frame.height, right: frame.width };
    const overview = this.isCurrent ? this.#overview : await this.#part(wanted.query, whole, this.sides.overviewSide);
    const isCoarse = overview.image.width < frame.width * Math.min(1, 0.9 * zoom * devicePixelRatio);
    const detail = isCoarse ? await this.#part(wanted.query, window, this.sides.largestSide) : null;
    if (wanted.subject !== this.#wanted?.subject) return;
    [this.#overview, this.#detail, this.version] = [overview, detail, wanted.version];
    this.onLoad();
  }

  async #part(query, window, side) {
    return { window, image: await getImage(this.name, { ...query, ...window, side }) };
  }

  draw(context, isSmooth = false) {
    context.imageSmoothingEnabled = isSmooth;
    for (const { window, image } of [this.#overview, this.#detail].filter(Boolean)) {
      const place = [window.left, window.top, window.right - window.left, window.bottom - window.top];
      context.clearRect(...place);
      context.drawImage(image, ...place);
    }
  }
}
