// The picture, the strokes or the mask: an overview of the whole frame, and for a large one the part in sight.

import { getImage, serialiseCalls } from "./server.js";

// Fetches the images of one layer from the route `name`, and draws them.
export class Layer {
  version = null; // of the images that have arrived
  #wanted = null;
  #overview = null;
  #detail = null;

  // `onLoad` is called whenever there is something new to draw.
  constructor(name, viewport, sides, onLoad, onError) {
    Object.assign(this, { name, viewport, sides, onLoad });
    this.refresh = serialiseCalls(() => this.#load(), onError);
  }

  // Ask for a version of the frame and channel that `query` names, or for nothing if it is null.
  // Another frame or channel is cleared at once. An older version of the same stays until the new one is here.
  // `versionQuery` has any further arguments by which the server knows that version.
  show(query, version, versionQuery = {}) {
    const subject = JSON.stringify(query);
    if (subject === this.#wanted?.subject && version === this.#wanted.version) return;
    if (subject !== this.#wanted?.subject) {
      this.#overview = this.#detail = this.version = null;
      this.onLoad();
    }
    this.#wanted = query && { query: { ...query, ...versionQuery }, subject, version };
    this.refresh();
  }

  // Whether the version that was asked for has arrived.
  get isCurrent() {
    return this.version === (this.#wanted?.version ?? null);
  }

  // Fetch the overview if it is outdated, and the part in sight if the overview is too coarse for the zoom.
  async #load() {
    const wanted = this.#wanted;
    if (!wanted) return;
    const { frame, window, zoom } = this.viewport;
    const whole = { top: 0, left: 0, bottom: frame.height, right: frame.width };
    const overview = this.isCurrent
      ? this.#overview
      : await this.#fetchWindow(wanted.query, whole, this.sides.overviewSide);
    const isCoarse = overview.image.width < frame.width * Math.min(1, 0.9 * zoom * devicePixelRatio);
    const detail = isCoarse ? await this.#fetchWindow(wanted.query, window, this.sides.largestSide) : null;
    if (wanted.subject !== this.#wanted?.subject) return;
    [this.#overview, this.#detail, this.version] = [overview, detail, wanted.version];
    this.onLoad();
  }

  // Return a window of the frame together with its image, which is at most `side` pixels a side.
  async #fetchWindow(query, window, side) {
    return { window, image: await getImage(this.name, { ...query, ...window, side }) };
  }

  // Draw the overview and then the detail over it, on a context that has the image's coordinates.
  draw(context, isSmooth = false) {
    context.imageSmoothingEnabled = isSmooth;
    for (const { window, image } of [this.#overview, this.#detail].filter(Boolean)) {
      const rectangle = [window.left, window.top, window.right - window.left, window.bottom - window.top];
      context.clearRect(...rectangle);
      context.drawImage(image, ...rectangle);
    }
  }
}
