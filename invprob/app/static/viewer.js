// A picture before and after, on either side of a line that can be dragged.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ARROW_STEP = 60;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Viewer {
  #frame; #before; #after; #divider; #shown;
  #size = { width: 1, height: 1 };
  // The point of the picture in the middle of the frame, as shares of its sides.
  #centre = { x: 0.5, y: 0.5 };
  // By address, so that a picture is found as it was left after a preview of its part.
  #lastCentres = new Map();
  // Screen pixels for each of the picture's; 0 fits the picture to the frame.
  #zoom = 0;
  #tool = null;
  #onDrag = null;

  constructor(frame) {
    this.#frame = frame;
    [this.#before, this.#after] = frame.querySelectorAll("img");
    this.#divider = frame.querySelector("input");
    this.#divider.addEventListener("input", () => this.#lay());
    frame.addEventListener("pointerdown", (event) => this.#press(event));
    frame.addEventListener("pointermove", (event) => this.#onDrag?.(event));
    frame.addEventListener("lostpointercapture", () => {
      if (this.#onDrag) this.#tool?.end?.();
      this.#onDrag = null;
    });
    frame.addEventListener("wheel", (event) => this.#scroll(event, event.deltaX, event.deltaY));
    frame.addEventListener("keydown", (event) => {
      const way = event.target === frame && ARROWS[event.key];
      if (way) this.#scroll(event, way[0] * ARROW_STEP, way[1] * ARROW_STEP);
    });
    new ResizeObserver(() => this.#lay()).observe(frame);
  }

  /** `before` and `after` are addresses, and `plane` picks one of a stack's. `after` may be absent. */
  show({ before, after, plane, width, height, isEnlarged = false }) {
    if (this.#shown !== before) {
      this.#lastCentres.set(this.#shown, this.#centre);
      this.#centre = this.#lastCentres.get(before) ?? { x: 0.5, y: 0.5 };
      this.#shown = before;
    }
    for (const [image, address] of [[this.#before, before], [this.#after, after]]) {
      const source = plane === null ? address : `${address}?plane=${plane}`;
      if (!address) image.removeAttribute("src");
      else if (image.getAttribute("src") !== source) image.src = source;
    }
    this.#size = { width, height };
    this.#frame.classList.toggle("comparing", Boolean(after));
    this.#frame.classList.toggle("enlarged", isEnlarged);
    this.#frame.style.setProperty("--aspect", width / height);
    this.#lay();
  }

  set zoom(factor) {
    this.#zoom = factor;
    this.#lay();
  }

  set centre({ x, y }) {
    this.#centre = { x, y };
    this.#lay();
  }

  /** Put the line at this share of the picture's width. */
  divideAt(share) {
    const [{ left, width }, frame] = [this.#before.getBoundingClientRect(), this.#frame.getBoundingClientRect()];
    this.#divider.value = (100 * (left + share * width - frame.left)) / frame.width;
    this.#lay();
  }

  /** While there is a tool, dragging calls its `begin`, `extend` and `end`. */
  set tool(tool) {
    this.#tool = tool;
    this.#frame.classList.toggle("painting", Boolean(tool));
  }

  get #scale() {
    const { clientWidth, clientHeight } = this.#frame;
    return this.#zoom || Math.min(clientWidth / this.#size.width, clientHeight / this.#size.height);
  }

  get #isMovable() {
    return this.#frame.classList.contains("movable");
  }

  #lay() {
    const frame = this.#frame;
    if (!frame.clientWidth) return;
    const [width, height] = [this.#size.width * this.#scale, this.#size.height * this.#scale];
    const keptInside = (centre, side, room) =>
      side > room ? clamp(centre, room / 2 / side, 1 - room / 2 / side) : 0.5;
    const x = keptInside(this.#centre.x, width, frame.clientWidth);
    const y = keptInside(this.#centre.y, height, frame.clientHeight);
    this.#centre = { x, y };
    const left = Math.round(frame.clientWidth / 2 - x * width);
    const top = Math.round(frame.clientHeight / 2 - y * height);
    const split = (frame.clientWidth * this.#divider.value) / 100;
    for (const [name, pixels] of Object.entries({ left, top, width, height, split })) {
      frame.style.setProperty(`--${name}`, `${pixels}px`);
    }
    frame.classList.toggle("movable", width > frame.clientWidth + 1 || height > frame.clientHeight + 1);
    frame.classList.toggle("magnified", this.#zoom > 0);
  }

  #press(event) {
    if (event.button !== 0 || !event.isPrimary) return;
    this.#frame.setPointerCapture(event.pointerId);
    if (this.#tool) {
      this.#tool.begin(this.#scale);
      this.#onDrag = (at) => this.#tool?.extend(this.#pointOnPicture(at));
    } else if (this.#isMovable && !event.target.matches(".line")) {
      let last = event;
      this.#onDrag = (at) => {
        this.#move(last.clientX - at.clientX, last.clientY - at.clientY);
        last = at;
      };
    } else {
      this.#onDrag = (at) => {
        const { left, width } = this.#frame.getBoundingClientRect();
        this.#divider.value = (100 * (at.clientX - left)) / width;
        this.#lay();
      };
    }
    this.#onDrag(event);
  }

  #pointOnPicture(event) {
    const { left, top } = this.#before.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top].map((d) => Math.floor(d / this.#scale));
  }

  #scroll(event, right, down) {
    if (!this.#isMovable || event.ctrlKey) return;
    event.preventDefault();
    this.#move(right, down);
  }

  #move(right, down) {
    this.#centre.x += right / this.#scale / this.#size.width;
    this.#centre.y += down / this.#scale / this.#size.height;
    this.#lay();
  }
}
