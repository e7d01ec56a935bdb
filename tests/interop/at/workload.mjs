// Records and batches of writes that are the same on every run.

/** @typedef {{[field: string]: string | number | boolean | null | number[]}} Note */
/** @typedef {{[path: string]: Note | null}} Writes Null deletes the record at a path. */

const COLLECTIONS = ["com.example.note", "com.example.notes.pinned", "org.example.a"];

/**
 * The path of record `n`. Keys differ in length and share prefixes, which nodes compress.
 * @param {number} n
 */
export function pathOf(n) {
  return `${COLLECTIONS[n % COLLECTIONS.length]}/${["k", "K-", "k:~_."][(n >> 2) % 3]}${n}`;
}

/**
 * A record whose fields are ordered differently in CBOR and in the alphabet.
 * @param {string} path
 * @param {number} n
 * @returns {Note}
 */
export function note(path, n) {
  const $type = path.split("/")[0];
  return { $type, text: `née ${n} 🧪`, z: -n - 1, aa: [n, 2 ** 40], even: n % 2 === 0, no: null };
}

/**
 * Writes that put records `from` up to, but without, `to`.
 * @param {number} from
 * @param {number} to
 * @returns {Writes}
 */
export function notes(from, to) {
  const numbers = Array.from({ length: to - from }, (_, i) => from + i);
  return Object.fromEntries(numbers.map((n) => [pathOf(n), note(pathOf(n), n)]));
}

/**
 * @param {Iterable<string>} paths
 * @returns {Writes}
 */
export function deletions(paths) {
  return Object.fromEntries([...paths].map((path) => [path, null]));
}

/**
 * Batches of creates, updates and deletes. The middle one and the last delete all there is.
 * Contents are few, so that paths often share a block; every write changes its path.
 * @param {number} seed
 * @param {number} count
 * @returns {Generator<Writes>}
 */
export function* randomBatches(seed, count) {
  let state = seed;
  /** @param {number} bound */
  const below = (bound) => {
    state = (state * 48_271) % (2 ** 31 - 1);
    return state % bound;
  };
  /** @type {Map<string, number>} */
  const live = new Map();
  for (let batch = 1; batch <= count; batch++) {
    if (batch === count >> 1 || batch === count) {
      yield deletions(live.keys());
      live.clear();
      continue;
    }
    /** @type {Writes} */
    const writes = {};
    for (let left = 1 + below(8); left > 0; left--) {
      const path = pathOf(below(180));
      if (path in writes) continue;
      const old = live.get(path);
      if (old !== undefined && below(2) === 0) {
        live.delete(path);
        writes[path] = null;
      } else {
        const content = ((old ?? 0) + 1 + below(9)) % 10;
        live.set(path, content);
        writes[path] = note(path, content);
      }
    }
    yield writes;
  }
}
