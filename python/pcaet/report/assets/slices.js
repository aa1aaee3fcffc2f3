// The slice viewer. The volume comes as a sheet for each z plane, and is cut along any axis here.

async function decodeVolume() {
  const voxels = new Uint8Array(volume.size[0] * volume.size[1] * volume.size[2]);
  let filled = 0;
  for (const sheet of volume.sheets) {
    const image = await createImageBitmap(new Blob([unpack(sheet, Uint8Array)]));
    const { width, height } = image;
    const canvas = element("canvas", { width, height });
    const context = canvas.getContext("2d", { willReadFrequently: true });
    context.drawImage(image, 0, 0);
    const rgba = context.getImageData(0, 0, width, height).data;
    for (let i = 0; i < rgba.length; i += 4) voxels[filled++] = rgba[i];
    image.close();
  }
  return voxels;
}

function sliceViewer(voxels) {
  const { size, first, voxel } = volume;
  const PLANES = [[2, 1], [0, 2], [0, 1]]; // across x, y, z: what runs rightwards and upwards
  const FACES = [[1, 2, 3], [1, 2, 4], [1, 3, 4], [2, 3, 4]];
  const strides = [1, size[0], size[0] * size[1]];
  const [canvas, axis, slider, key] = ["", "-axis", "-depth", "-key"].map((n) => byId(`slice${n}`));
  const depths = [...volume.start];
  const falseSites = floats(atoms.truth?.false);
  const tetrahedra = floats(atoms.tetrahedra);
  const plane = element("canvas");
  let zoom, centre;

  function cut(normal, right, up) {
    const [width, height] = ([plane.width, plane.height] = [size[right], size[up]]);
    const image = new ImageData(width, height);
    const pixels = new Uint32Array(image.data.buffer);
    for (let row = 0, out = 0; row < height; row++) {
      let at = depths[normal] * strides[normal] + (height - 1 - row) * strides[up];
      for (let i = 0; i < width; i++, at += strides[right]) {
        pixels[out++] = 0xff000000 | (voxels[at] * 0x010101);
      }
    }
    plane.getContext("2d").putImageData(image, 0, 0);
  }

  const field = () => (Math.max(...PLANES[axis.value].map((a) => size[a])) * voxel) / zoom;

  const redraw = painter(canvas, 1600, (context, side) => {
    const normal = +axis.value;
    const [right, up] = PLANES[normal];
    const depth = first[normal] + depths[normal] * voxel;
    const scale = side / field();
    const half = side / 2;
    const toScreen = (x, y) => [half + (x - centre[0]) * scale, half - (y - centre[1]) * scale];
    const place = (sites, i) => toScreen(sites[3 * i + right], sites[3 * i + up]);
    const reach = Math.max(atoms.reach, voxel / 2);
    const near = (sites, i) => Math.abs(sites[3 * i + normal] - depth) <= reach;
    byId("slice-place").value = `${"xyz"[normal]} = ${depth.toFixed(2)} Å`;

    cut(normal, right, up);
    context.fillStyle = "#10151c";
    context.fillRect(0, 0, side, side);
    const corner = toScreen(first[right] - voxel / 2, first[up] + (size[up] - 0.5) * voxel);
    context.drawImage(plane, ...corner, size[right] * voxel * scale, size[up] * voxel * scale);

    context.fillStyle = "#ffd98a30";
    for (let t = 0; showTetrahedra?.checked && t < tetrahedra.length; t += 5) {
      if (!near(positions, tetrahedra[t])) continue;
      for (const face of FACES) {
        context.beginPath();
        for (const vertex of face) context.lineTo(...place(positions, tetrahedra[t + vertex]));
        context.fill();
      }
    }
    context.lineWidth = clamp(0.16 * scale, 0.6, 2.5);
    species.colours.forEach((colour, kind) => {
      context.strokeStyle = colour;
      for (let i = 0; showSpecies[kind].checked && i < species.index.length; i++) {
        if (species.index[i] !== kind || !near(positions, i)) continue;
        context.beginPath();
        context.arc(...place(positions, i), 0.75 * scale, 0, 2 * Math.PI);
        context.stroke();
      }
    });
    function flag(sites, i, colour, turn) {
      if (!near(sites, i)) return;
      const [x, y] = place(sites, i);
      const radius = Math.max(1.2 * scale, side / 90);
      context.strokeStyle = colour;
      context.lineWidth = side / 300;
      context.beginPath();
      for (let k = 0; k < 4; k++) {
        const angle = ((k + turn) * Math.PI) / 2;
        context.lineTo(x + radius * Math.cos(angle), y + radius * Math.sin(angle));
      }
      context.closePath();
      context.stroke();
    }
    for (let i = 0; showMissing?.checked && i < missing.length / 3; i++) {
      flag(missing, i, atoms.mistakes.missing, 0.5);
    }
    if (showFalse?.checked) falseSites.forEach((i) => flag(positions, i, atoms.mistakes.false, 0));
    scaleBar(context, side, scale);
    compass(context, side, [0, 1, 2].map((a) => [+(a === right), +(a === up)]));
  });

  const layer = (label, colour, checked = true) => tickBox(key, label, colour, checked, redraw);
  const showSpecies = species.labels.map((label, kind) => layer(label, species.colours[kind]));
  const showTetrahedra = atoms.tetrahedra === null ? null : layer("SiO₄", "#ffd98a", false);
  const showMissing = atoms.truth ? layer("□ missing", atoms.mistakes.missing) : null;
  const showFalse = atoms.truth ? layer("◇ false", atoms.mistakes.false) : null;
  colourBar(byId("slice-scale"), ["black", "white"], "0", `${+volume.white.toPrecision(3)} ${volume.unit}`);
  if (volume.binning > 1) byId("slice-scale").append(` (voxels binned by ${volume.binning})`);

  function reset() {
    [zoom, centre] = [1, [0, 0]];
    slider.max = size[axis.value] - 1;
    slider.value = depths[axis.value];
    redraw();
  }
  axis.onchange = reset;
  slider.oninput = () => {
    depths[axis.value] = +slider.value;
    redraw();
  };
  gestures(canvas, {
    drag(dx, dy) {
      centre = [centre[0] - dx * field(), centre[1] - dy * field()];
      redraw();
    },
    zoom(factor) {
      zoom = clamp(zoom * factor, 1, 30);
      redraw();
    },
    reset,
  });
  reset();
}

decodeVolume().then(sliceViewer);
