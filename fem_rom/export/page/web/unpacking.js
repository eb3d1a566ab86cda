/** Reading the arrays that packing.py has put into the page. */

const ARRAY_TYPES = { bytes: Uint8Array, integers: Int32Array, reals: Float64Array };

async function inflated(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackedArray({ packed, count, text }) {
  const planes = await inflated(text);
  const result = new ARRAY_TYPES[packed](count);
  const bytes = new Uint8Array(result.buffer);
  const width = result.BYTES_PER_ELEMENT;
  for (let plane = 0; plane < width; plane++) {
    for (let i = 0; i < count; i++) bytes[i * width + plane] = planes[plane * count + i];
  }
  for (let i = 0, sum = 0; packed === "integers" && i < count; i++) {
    sum = (sum + ((result[i] >>> 1) ^ -(result[i] & 1))) | 0;
    result[i] = sum;
  }
  return result;
}

/** Return JSON data with a typed array in place of each packed one. */
export async function unpacked(data) {
  if (data === null || typeof data !== "object") return data;
  if (data.packed) return unpackedArray(data);
  const values = await Promise.all(Object.values(data).map(unpacked));
  return Array.isArray(data) ? values : Object.fromEntries(Object.keys(data).map((key, i) => [key, values[i]]));
}
