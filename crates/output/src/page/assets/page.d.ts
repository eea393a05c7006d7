// The page's own types, which several of its files share.

/** What an element may be given to hold. Anything that is false, null or undefined is left out. */
type Content = Node | string | false | null | undefined | Content[];
type Handler = (event: Event) => void;
type Attributes = Record<string, string | number | boolean | null | undefined | Handler>;
type Tone = Severity | "good" | "down" | "past" | "unseen";

/** Terms for the page's address. Null removes one. */
type AddressTerms = Record<string, string | null>;

interface Network {
  width: number;
  bits: bigint;
  length: number;
}

type Term = { asn: number; words: string } | { network: Network } | { words: string };

/** What a filter can find a peering, an alert or an event by. */
interface Traits {
  asns: (number | null)[];
  addresses: (string | null | undefined)[];
  words: (string | false | null | undefined)[];
}

/** A report answers at once where it can, as printing does not wait. */
type Later<T> = T | Promise<T>;
type Row<Detail> = Detail & { route: string };

interface FoundRoutes {
  rows: Row<FaultyPath>[];
  hasMore: boolean;
  omitted: number;
}

/** The terms of the API's `impact`. */
type ImpactQuery = { router?: string; search: string };

interface FoundImpacts {
  /** The worst first. */
  rows: Row<ImpactDetail>[];
  total: number;
  unsearched: number;
}

interface Trace {
  hops: Hop[];
  /** Why hops may be missing. */
  doubt: string | false;
}

interface Source {
  isLive: boolean;
  overview(): Later<Overview>;
  rules(): Later<Rule[]>;
  case(alert: Alert): Later<Case | undefined>;
  variants(alert: Alert): Later<Variants | undefined>;
  routes(alert: Alert, search: string, wanted: number, isCancelled: () => boolean): Later<FoundRoutes>;
  impact(): Later<ImpactRecord[]>;
  searchImpact(query: ImpactQuery): Later<FoundImpacts>;
  trace(prefix: string): Later<Trace>;
  rpki(): Later<RpkiTotal[]>;
}

/** Neither is there while the answer is awaited. */
interface Answer<T> {
  value?: T;
  error?: string;
}

interface Router extends RouterRecord {
  label: string;
  /** The BMP feeds that the router sends. */
  feeds: Feed[];
  /** Those of its own tables, such as its Loc-RIB. */
  faults: PeeringAlert[];
}

interface KnownPeering extends Peering {
  /** What the page's address calls the peering. */
  name: string;
  /** The gravest first. */
  faults: PeeringAlert[];
  /** Where the state is `unseen`, why that is. */
  unseenBecause?: string;
  /** `seconds` says nothing: the page has changed the state, or the peering was never heard. */
  isAgeUnknown: boolean;
}

/** The overview, with what follows from it. */
interface Situation extends Omit<Overview, "routers" | "peerings"> {
  isOfFiles: boolean;
  /** Why the sensor does not answer. The rest is then its last answer. */
  failure?: string;
  routers: Map<string, Router>;
  peerings: KnownPeering[];
  /** The gravest first: those that stand, and in files those that have ended too. */
  faults: PeeringAlert[];
  outages: KnownPeering[];
  /** The NOTIFICATIONs with which those went down. They are no further faults. */
  farewells: PeeringAlert[];
}

interface Point {
  x: number;
  y: number;
}

/** One router, or a stack of them. */
interface MapNode extends Point {
  id: string;
  routers: Router[];
  links: MapLink[];
  faults: PeeringAlert[];
  /** The member AS, or null for an outsider. */
  group: number | "?" | null;
  reflector: boolean;
  /** For an outsider, -1 in the left column and 1 in the right. */
  side: number;
  isNamed: boolean;
  /** The node's label says what is wrong with its links, as they have no room. */
  tellsTrouble: boolean;
}

/** One peering, or several that are alike. */
interface MapLink {
  ends: MapNode[];
  peerings: KnownPeering[];
  faults: { alert: PeeringAlert; rank: number; from: MapNode }[];
  hops: { hop: Hop; number: number; from: MapNode }[];
}

interface Graph {
  nodes: MapNode[];
  links: MapLink[];
  /** Whether some router is known to be ours. */
  isKnown: boolean;
}

interface Member extends Point {
  group: MapNode["group"];
  nodes: MapNode[];
  core: number;
  rim: number;
  radius: number;
  angle: number;
  isCrowded: boolean;
}

interface Boundary {
  left: number;
  right: number;
  top: number;
  bottom: number;
}

interface Layout extends Graph {
  members: Member[];
  boundary: Boundary;
  columns: MapNode[][];
}

/** An event, or the beginning or the end of an alert. */
interface Moment {
  key: string;
  time: Time;
  label: string;
  words: string;
  tone: Tone;
  about: Alert | PeeringEvent;
  alert?: Alert;
}
