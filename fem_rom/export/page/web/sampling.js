/** A field's value at one place. A picture is linear between nodes, but this uses the cell's own polynomials. */

/** Return the weights of a cell's nodes at a reference point, as model/fields/lagrange.py does. */
function basisAt({ powers, centre, coefficients }, point) {
  const monomials = powers.map((own) => own.reduce((product, power, i) => product * (point[i] - centre) ** power, 1));
  return coefficients.map((column) => column.reduce((sum, entry, k) => sum + entry * monomials[k], 0));
}

/** Return the position and the value in a picture's facet, at the place where its corners have some `shares`. */
export function sampled({ mesh, place, positions, components }, facet, shares) {
  const { reference } = mesh.element;
  const corners = shares.map((_, k) => mesh.corners[facet * mesh.cornerCount + k]);
  const cell = Math.floor(corners[0] / reference.length);
  const along = (_, i) =>
    shares.reduce((sum, share, k) => sum + share * reference[corners[k] % reference.length][i], 0);
  const weights = basisAt(mesh.element, reference[0].map(along));
  const summed = (atNode) => weights.reduce((sum, weight, j) => sum + weight * atNode(j), 0);
  const node = (j) => mesh.cells[cell * reference.length + j];
  const coordinate = (_, axis) => summed((j) => positions[axis * mesh.nodeCount + node(j)]);
  const places = { node, corner: (j) => j * mesh.cellCount + cell, cell: () => cell }[place];
  const values = components.map((array) => summed((j) => array[places(j)]));
  const position = Array.from({ length: mesh.dimension }, coordinate);
  return { position, value: values.length === 1 ? values[0] : Math.hypot(...values) };
}
