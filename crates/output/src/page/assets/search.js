// Searches match values, not spelling. The sensor's `RouteQuery` reads a search for routes in the same way.

/** @param {string} text */
function ipv4Bits(text) {
  const octets = text.split(".");
  if (octets.length !== 4 || !octets.every((octet) => /^(0|[1-9]\d{0,2})$/.test(octet) && Number(octet) < 256)) return null;
  return BigInt(octets.reduce((bits, octet) => bits * 256 + Number(octet), 0));
}

/** @param {string} text */
function ipv6Bits(text) {
  if (!/^[\da-f:.]+$/i.test(text) || !URL.canParse(`http://[${text}]`)) return null;
  const halves = new URL(`http://[${text}]`).hostname.slice(1, -1).split("::");
  const [head, tail = []] = halves.map((half) => half.split(":").filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail];
  return BigInt(`0x${groups.map((group) => group.padStart(4, "0")).join("")}`);
}

/** An address or a prefix. @param {string} text @returns {Network | null} */
function parseNetwork(text) {
  const [address, length, rest] = text.split("/");
  const width = address.includes(":") ? 128 : 32;
  const bits = width === 128 ? ipv6Bits(address) : ipv4Bits(address);
  if (bits === null || rest !== undefined) return null;
  if (length !== undefined) return /^\d+$/.test(length) && Number(length) <= width ? { width, bits, length: Number(length) } : null;
  const isMapped = bits >> 32n === 0xffffn;
  return isMapped ? { width: 32, bits: BigInt.asUintN(32, bits), length: 32 } : { width, bits, length: width };
}

/** Whether one of the two covers the other. @param {Network} a @param {Network | null} b */
const overlaps = (a, b) => b !== null && a.width === b.width && (a.bits ^ b.bits) >> BigInt(a.width - Math.min(a.length, b.length)) === 0n;

/** @param {string} text @returns {Term} */
function parseTerm(text) {
  const words = text.trim().toLowerCase();
  const plain = words.match(/^(?:as\s*)?(\d+)$/);
  if (plain) return { asn: Number(plain[1]), words };
  const dotted = words.match(/^as\s*(\d+)\.(\d+)$/);
  if (dotted) return { asn: Number(dotted[1]) * 65536 + Number(dotted[2]), words };
  const network = parseNetwork(words);
  return network ? { network } : { words };
}

/** A test for these words as whole words or whole numbers. @param {string} words */
const wholeWords = (words) =>
  new RegExp(`(?<![\\w.:])${words.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")}${/\w$/.test(words) ? "(?!\\w)" : ""}`, "i");

/** @param {string} text @returns {(route: string, path: string) => boolean} */
function routeMatcher(text) {
  if (!text.trim()) return () => true;
  const wanted = parseTerm(text);
  if ("network" in wanted) return (route) => route.split(/[ ,]/).some((word) => overlaps(wanted.network, parseNetwork(word)));
  const pattern = wholeWords("asn" in wanted ? String(wanted.asn) : wanted.words);
  return (route, path) => pattern.test(path) || (!("asn" in wanted) && pattern.test(route));
}

/** @param {Traits} traits */
const wordsOf = (traits) => joined(" ", [...traits.words, ...traits.addresses]).toLowerCase();

/** A word that some item has whole finds only those, so `edge1` is not `edge10`. @param {Term} wanted @param {Traits[]} all @returns {(traits: Traits) => boolean} */
function traitMatcher(wanted, all) {
  if ("network" in wanted) {
    return ({ addresses }) => addresses.some((text) => text && overlaps(wanted.network, parseNetwork(text)));
  }
  /** @param {Traits} traits */
  const hasWhole = (traits) => wordsOf(traits).split(/[\s(),;]+|:(?=\s)/).includes(wanted.words);
  if ("asn" in wanted) return (traits) => traits.asns.includes(wanted.asn) || hasWhole(traits);
  return all.some(hasWhole) ? hasWhole : (traits) => wordsOf(traits).includes(wanted.words);
}

/** The items that match every term of a filter. @template T @param {T[]} items @param {string} filter @param {(item: T) => Traits} traitsOf */
function filtered(items, filter, traitsOf) {
  const terms = filter.match(/\bas\s+\d[\d.]*|[^\s(),]+/gi);
  if (!terms) return items;
  const all = items.map(traitsOf);
  const tests = terms.map((text) => traitMatcher(parseTerm(text), all));
  return items.filter((_, index) => tests.every((test) => test(all[index])));
}
