// The page's data, and what its two views share. Triples are in the order x, y, z, in Å.

const byId = (id) => document.getElementById(id);
const { volume, atoms } = JSON.parse(byId("data").textContent);

function unpack(text, Type) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

const floats = (text) => unpack(text ?? "", Float32Array);
const positions = floats(atoms.positions);
const missing = floats(atoms.truth?.missing);

/** A way to colour the atoms by classes, each of some indices. Other atoms are of the first. */
function classes(name, members, colours) {
  const index = new Uint8Array(positions.length / 3);
  Object.values(members).forEach((text, kind) => floats(text).forEach((i) => (index[i] = kind)));
  const labels = Object.keys(members);
  return { name, labels, index, colours: labels.map((_, kind) => colours[kind % colours.length]) };
}

const species = classes("species", atoms.species, atoms.palette);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Adds a tick box in the colour of what it shows, and returns it. */
function tickBox(parent, label, colour, checked, onchange) {
  const box = element("input", { type: "checkbox", checked, onchange });
  box.style.accentColor = colour;
  parent.append(element("label", {}, box, label));
  return box;
}

function colourBar(parent, colours, low, high) {
  const bar = element("span", { className: "ramp" });
  bar.style.background = `linear-gradient(to right, ${colours})`;
  parent.append(low, bar, high);
}

/** Returns a function that asks for `draw(context, side)`, which runs at most once a frame. */
function painter(canvas, mostPixels, draw) {
  let asked = false;
  function ask() {
    if (asked) return;
    asked = true;
    requestAnimationFrame(() => {
      asked = false;
      const side = clamp(Math.round(canvas.clientWidth * devicePixelRatio), 64, mostPixels);
      if (canvas.width !== side || canvas.height !== side) canvas.width = canvas.height = side;
      draw(canvas.getContext("2d"), side);
    });
  }
  new ResizeObserver(ask).observe(canvas);
  return ask;
}

/** Drags are in widths of the canvas, with y upwards. A plain scroll is left to the page. */
function gestures(canvas, { drag, zoom, reset }) {
  const pointers = new Map(); // the last event of each that is down
  const apart = (a, b) => Math.max(Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY), 1);
  canvas.onpointerdown = (event) => {
    if (event.button) return; // a context menu would swallow the release
    pointers.set(event.pointerId, event);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    const last = pointers.get(event.pointerId);
    if (!last) return;
    const other = [...pointers.values()].find((each) => each !== last);
    const width = canvas.clientWidth;
    if (other) zoom(apart(event, other) / apart(last, other));
    else drag((event.clientX - last.clientX) / width, (last.clientY - event.clientY) / width);
    pointers.set(event.pointerId, event);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.ondblclick = reset;
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(Math.exp(-clamp(event.deltaY, -25, 25) / 100));
  };
  byId(`${canvas.id}-zoom`).append(
    element("button", { onclick: () => zoom(1 / 1.5), ariaLabel: "Zoom out" }, "−"),
    element("button", { onclick: () => zoom(1.5), ariaLabel: "Zoom in" }, "+"),
    element("button", { onclick: reset }, "reset"),
  );
}

/** Draws labelled arrows for those of x, y and z whose [right, up] parts can be seen. */
function compass(context, side, directions) {
  const unit = side / 540;
  const [x, y] = [side - 50 * unit, side - 50 * unit];
  context.strokeStyle = context.fillStyle = "#c3cbd5";
  context.lineWidth = 1.5 * unit;
  context.font = `${13 * unit}px system-ui, sans-serif`;
  context.textAlign = "center";
  context.textBaseline = "middle";
  directions.forEach(([right, up], axis) => {
    const length = Math.hypot(right, up);
    if (length < 0.1) return;
    context.beginPath();
    context.moveTo(x, y);
    context.lineTo(x + 26 * unit * right, y - 26 * unit * up);
    context.stroke();
    const beyond = (26 + 10 / length) * unit;
    context.fillText("xyz"[axis], x + beyond * right, y - beyond * up);
  });
}

/** Draws a bar of a round length, where `scale` is in pixels per Å. */
function scaleBar(context, side, scale) {
  const unit = side / 540;
  const most = side / 4 / scale;
  const decade = 10 ** Math.floor(Math.log10(most));
  const length = decade * ([5, 2].find((n) => n * decade <= most) ?? 1);
  context.fillStyle = "#000a";
  context.fillRect(10 * unit, side - 46 * unit, length * scale + 16 * unit, 36 * unit);
  context.fillStyle = "white";
  context.fillRect(18 * unit, side - 21 * unit, length * scale, 4 * unit);
  context.font = `${13 * unit}px system-ui, sans-serif`;
  context.textAlign = "left";
  context.textBaseline = "alphabetic";
  context.fillText(`${+length.toPrecision(1)} Å`, 18 * unit, side - 27 * unit);
}
