// Which part of the frame is on the screen. It tells of each move by a "move" event.

const MAX_ZOOM = 40; // screen pixels for each of the image's, unless it takes more to fill the stage

// The zoom and the offset of the image on the stage.
export class Viewport extends EventTarget {
  frame = { width: 1, height: 1 };
  zoom = 1; // screen pixels for each of the image's
  x = 0; // where the image's corner is, on the stage
  y = 0;
  #isFitted = true;

  constructor(stage) {
    super();
    this.stage = stage;
    new ResizeObserver(() => (this.#isFitted ? this.fit() : this.pan(0, 0))).observe(stage);
  }

  // The zoom at which the whole frame just fits the stage.
  get #fittingZoom() {
    return Math.min(this.stage.clientWidth / this.frame.width, this.stage.clientHeight / this.frame.height);
  }

  // Show the whole frame in the middle of the stage, and keep it so when the stage is resized.
  fit() {
    this.zoom = this.#fittingZoom;
    this.x = (this.stage.clientWidth - this.zoom * this.frame.width) / 2;
    this.y = (this.stage.clientHeight - this.zoom * this.frame.height) / 2;
    this.pan(0, 0);
    this.#isFitted = true;
  }

  // Move the image by so many screen pixels. The middle of the stage stays on the image, so that it cannot get lost.
  pan(across, down) {
    const [middleX, middleY] = [this.stage.clientWidth / 2, this.stage.clientHeight / 2];
    this.x = clamp(this.x + across, middleX - this.zoom * this.frame.width, middleX);
    this.y = clamp(this.y + down, middleY - this.zoom * this.frame.height, middleY);
    this.#isFitted = false;
    this.dispatchEvent(new Event("move"));
  }

  // Multiply the zoom by a factor, within limits, about a point of the stage: by default its middle.
  zoomBy(factor, [x, y] = [this.stage.clientWidth / 2, this.stage.clientHeight / 2]) {
    const zoom = clamp(this.zoom * factor, this.#fittingZoom / 2, Math.max(MAX_ZOOM, this.#fittingZoom));
    const growth = zoom / this.zoom - 1;
    this.zoom = zoom;
    this.pan((this.x - x) * growth, (this.y - y) * growth);
  }

  // Move a point of the image to the middle of the stage, unless it is in sight.
  reveal([x, y]) {
    const { top, left, bottom, right } = this.window;
    if (x >= left && x <= right && y >= top && y <= bottom) return;
    this.pan(this.stage.clientWidth / 2 - x * this.zoom - this.x, this.stage.clientHeight / 2 - y * this.zoom - this.y);
  }

  // Return a point of the stage in the image's pixels.
  convertToImage([x, y]) {
    return [(x - this.x) / this.zoom, (y - this.y) / this.zoom];
  }

  // The rows and columns of the frame that are in sight. `bottom` and `right` are one past the last.
  get window() {
    const { width, height } = this.frame;
    const [x, y] = this.convertToImage([0, 0]);
    const [endX, endY] = this.convertToImage([this.stage.clientWidth, this.stage.clientHeight]);
    const [top, left] = [clamp(Math.floor(y), 0, height - 1), clamp(Math.floor(x), 0, width - 1)];
    const [bottom, right] = [clamp(Math.ceil(endY), top + 1, height), clamp(Math.ceil(endX), left + 1, width)];
    return { top, left, bottom, right };
  }

  // Empty a canvas and give it the stage's size. Return its context, set to draw in the image's coordinates.
  prepareCanvas(canvas) {
    const [scale, ratio] = [this.zoom * devicePixelRatio, devicePixelRatio];
    canvas.width = Math.max(1, Math.round(this.stage.clientWidth * ratio));
    canvas.height = Math.max(1, Math.round(this.stage.clientHeight * ratio));
    const context = canvas.getContext("2d");
    context.setTransform(scale, 0, 0, scale, this.x * ratio, this.y * ratio);
    return context;
  }
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}
