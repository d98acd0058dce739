// The sliders that set which of the data's values are shown as black and as white. Each channel keeps its own setting.

import { get, serialiseCalls } from "./server.js";
import { byId, setText } from "./words.js";

const SLIDERS = ["black", "brightness"];

// The contrast of the channel in view. The server applies it, since only it has all the bits of the data.
export class Contrast {
  #frame = null;

  // `onChange` is called when the user has moved a slider.
  constructor(onChange, onError) {
    this.showRange = serialiseCalls(() => this.#fetchRange(), onError);
    for (const slider of SLIDERS.map(byId)) {
      slider.oninput = () => {
        if (this.#frame) sessionStorage.setItem(this.#storageKey, JSON.stringify(this.query)); // for a reload
        this.showRange();
        onChange();
      };
      slider.ondblclick = () => slider.oninput((slider.value = 0));
    }
  }

  // The sliders' positions, as a request for a picture gives them.
  get query() {
    return Object.fromEntries(SLIDERS.map((name) => [name, byId(name).valueAsNumber]));
  }

  // The name under which the browser keeps the contrast of the channel in view.
  get #storageKey() {
    return `contrast of ${this.#frame.channels[this.#frame.channel]}`;
  }

  // Put the sliders where they last were for this frame's channel.
  open(frame) {
    this.#frame = frame;
    const stored = (frame && JSON.parse(sessionStorage.getItem(this.#storageKey))) ?? {};
    for (const name of SLIDERS) byId(name).value = stored[name] ?? 0;
    this.showRange();
  }

  // Write the values that are black and white beside the sliders.
  async #fetchRange() {
    if (!this.#frame) return setText("range", "");
    const { input, position, channel } = this.#frame;
    const { black, white } = await get("contrast", { input, position, channel, ...this.query });
    setText("range", `${black} to ${white}`);
  }
}
