// The 3D view: shaded spheres stamped into a depth buffer, which needs no graphics card.

const SHADES = 32;

/** A sphere's pixels: their offsets in a buffer `stride` wide, their heights and their shades. */
function sphere(radius, stride) {
  const [offsets, heights, shades] = [[], [], []];
  const reach = Math.floor(radius);
  for (let y = -reach; y <= reach; y++) {
    for (let x = -reach; x <= reach; x++) {
      const height = Math.sqrt(radius * radius - x * x - y * y);
      if (Number.isNaN(height)) continue;
      const light = Math.max((-0.35 * x - 0.45 * y + 0.82 * height) / radius, 0);
      offsets.push(y * stride + x);
      heights.push(height);
      shades.push((0.3 + 0.7 * light) * (SHADES - 1));
    }
  }
  return [Int32Array.from(offsets), Float32Array.from(heights), Float32Array.from(shades)];
}

/** Every shade of every colour, as pixels. */
function palette(colours) {
  const bytes = colours.flatMap((colour) => {
    const rgb = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
    return Array.from({ length: SHADES }, (_, shade) => {
      const light = shade / (SHADES - 1);
      return [...rgb.map((value) => 1.1 * value * light + 50 * light ** 12), 255];
    }).flat();
  });
  return new Uint32Array(Uint8ClampedArray.from(bytes).buffer);
}

/** Moves the sites' mean to the origin, and returns the radius that holds nearly all of them. */
function recentre(sites) {
  const count = sites.length / 3;
  const mean = [0, 0, 0];
  sites.forEach((value, i) => (mean[i % 3] += value / count));
  sites.forEach((value, i) => (sites[i] = value - mean[i % 3]));
  const radii = new Float32Array(count).map((_, i) =>
    Math.hypot(sites[3 * i], sites[3 * i + 1], sites[3 * i + 2]),
  );
  return 2 + (radii.sort()[Math.floor(0.999 * count)] ?? 10);
}

/** A way to colour the atoms by a number, from violet to yellow. */
function ramp(name, values) {
  const colours = Array.from({ length: 64 }, (_, step) => {
    const t = step / 63;
    const rgb = [85 + 320 * t - 165 * t * t, 10 + 240 * t * t, 170 - 140 * t];
    return `#${rgb.map((value) => Math.round(value).toString(16).padStart(2, "0")).join("")}`;
  });
  const sorted = values.slice().sort();
  const fixed = { "species probability": [0.5, 1], "error bar (pm)": [0], occupancy: [0, 1] };
  const [low = sorted[0], high = sorted.at(-1)] = fixed[name] ?? [];
  const index = Uint8Array.from(values, (v) => 63 * clamp((v - low) / (high - low), 0, 1) + 0.5);
  return { name, colours, index, range: [low, high].map((end) => `${+end.toPrecision(3)}`) };
}

const colourings = [species];
for (const [name, text] of Object.entries(atoms.columns)) {
  if (text) colourings.push(ramp(name, floats(text)));
}
if (atoms.truth) {
  const members = { right: "", false: atoms.truth.false, "wrong species": atoms.truth.wrong };
  const colours = ["#8793a1", atoms.mistakes.false, atoms.mistakes["wrong species"]];
  colourings.push({ ...classes("the truth", members, colours), withMissing: true });
}

function modelViewer() {
  const RADIUS = 0.8; // Å
  // Each view is the directions of right, up and out of the screen.
  const VIEWS = [
    [[0, 0, -1], [0, 1, 0], [1, 0, 0]],
    [[1, 0, 0], [0, 0, 1], [0, -1, 0]],
    [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
  ];
  const [canvas, menu, cut, key] = ["model", "model-colouring", "model-cut", "model-key"].map(byId);
  const sites = new Float32Array(positions.length + missing.length);
  sites.set(positions);
  sites.set(missing, positions.length);
  const extent = recentre(sites);
  let view, zoom, kinds, colours, boxes, image, depths;

  function stamp(side, scale) {
    const radius = Math.max(RADIUS * scale, 1);
    // The margin holds the spheres that cross the edge, so that no pixel needs a test of its own.
    const margin = 2 * Math.ceil(radius) + 1;
    const stride = side + 2 * margin;
    if (image?.width !== stride) {
      image = new ImageData(stride, stride);
      depths = new Float32Array(stride * stride);
    }
    const pixels = new Uint32Array(image.data.buffer).fill(0xff1c1510);
    const nearest = depths.fill(-Infinity);
    const [offsets, heights, shades] = sphere(radius, stride);
    const [[rx, ry, rz], [ux, uy, uz], [ox, oy, oz]] = view;
    const front = +cut.value ? extent * (1 - cut.value / 50) : Infinity;
    const brightest = Math.min(front, 0.7 * extent);
    const hidden = Uint8Array.from(boxes, (box) => !box.checked);
    const [low, high, kindOf, colourOf] = [margin / 2, stride - margin / 2, kinds, colours];
    for (let i = 0; i < kindOf.length; i++) {
      const x = sites[3 * i], y = sites[3 * i + 1], z = sites[3 * i + 2];
      const out = ox * x + oy * y + oz * z;
      if (out > front || (hidden.length && hidden[kindOf[i]])) continue;
      const column = Math.floor(stride / 2 + (rx * x + ry * y + rz * z) * scale);
      const row = Math.floor(stride / 2 - (ux * x + uy * y + uz * z) * scale);
      if (column < low || column >= high || row < low || row >= high) continue;
      const fog = clamp(1 - (0.55 * (brightest - out)) / extent, 0.4, 1);
      const middle = row * stride + column, base = kindOf[i] * SHADES, level = out * scale;
      for (let k = 0; k < offsets.length; k++) {
        const at = middle + offsets[k], depth = level + heights[k];
        if (depth <= nearest[at]) continue;
        nearest[at] = depth;
        pixels[at] = colourOf[base + ((shades[k] * fog) | 0)];
      }
    }
    return margin;
  }

  // More pixels would be sharper on a dense screen, and turn less smoothly.
  const redraw = painter(canvas, 720, (context, side) => {
    const scale = (zoom * side) / (2.05 * extent);
    const margin = stamp(side, scale);
    context.putImageData(image, -margin, -margin);
    scaleBar(context, side, scale);
    compass(context, side, [0, 1, 2].map((axis) => [view[0][axis], view[1][axis]]));
    byId("model-depth").value = `${cut.value}% cut away`;
  });

  function recolour() {
    const colouring = colourings[menu.selectedIndex];
    const [labels, used] = [[...(colouring.labels ?? [])], [...colouring.colours]];
    kinds = colouring.index;
    if (colouring.withMissing) {
      kinds = new Uint8Array(sites.length / 3).fill(used.length);
      kinds.set(colouring.index);
      labels.push("missing");
      used.push(atoms.mistakes.missing);
    }
    colours = palette(used);
    key.replaceChildren();
    boxes = labels.map((label, kind) => tickBox(key, label, used[kind], true, redraw));
    if (colouring.range) colourBar(key, used, ...colouring.range);
    redraw();
  }

  function turn(rightwards, upwards) {
    [rightwards, upwards].forEach((angle, axis) => {
      const [cos, sin, along, out] = [Math.cos(angle), Math.sin(angle), view[axis], view[2]];
      view[axis] = along.map((value, i) => cos * value + sin * out[i]);
      view[2] = out.map((value, i) => cos * value - sin * along[i]);
    });
    redraw();
  }
  function magnify(factor) {
    zoom = clamp(zoom * factor, 0.5, Math.max(extent / 8, 2));
    redraw();
  }
  function look(axis) {
    view = [...VIEWS[axis]];
    redraw();
  }
  function reset() {
    zoom = 1;
    look(2);
    turn(0.5, -0.3);
  }

  menu.append(...colourings.map(({ name }) => new Option(`colour by ${name}`)));
  menu.onchange = recolour;
  cut.oninput = redraw;
  for (const axis of [0, 1, 2]) {
    byId("model-along").append(element("button", { onclick: () => look(axis) }, "xyz"[axis]));
  }
  gestures(canvas, { drag: (dx, dy) => turn(4 * dx, 4 * dy), zoom: magnify, reset });
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
    if (!step[event.key]) return;
    event.preventDefault();
    turn(...step[event.key].map((sign) => 0.1 * sign));
  };
  recolour();
  reset();
}

modelViewer();
